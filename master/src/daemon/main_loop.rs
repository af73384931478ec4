//! The master's `poll` loop.
//!
//! The loop makes no decisions. It turns signals, commands on the control socket, messages from children and results of
//! background threads into events. It passes those to the rollout state machine, and performs the resulting actions.
//!
//! Nothing that the loop calls may block for long, because no child is supervised meanwhile.

use std::collections::{HashSet, VecDeque};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use taberna_ipc::message::ToChild;

use super::components::Components;
use super::signals::{SignalRequest, Signals};
use super::status;
use crate::active_plan::Completion;
use crate::control::protocol::Request;
use crate::control::socket::ReceivedRequest;
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId};
use crate::logs::error_log;
use crate::rollout::{Action, Event};
use crate::source::ConfigSource;
use crate::spawning::{self, Executable};
use crate::upgrade::handover;

/// The time between two ticks while any component waits for a timeout or a retry.
const BUSY_TICK_INTERVAL: Duration = Duration::from_millis(100);
/// The time between two ticks while they are only needed to detect a child that hangs, and to rotate TLS ticket keys.
const IDLE_TICK_INTERVAL: Duration = Duration::from_secs(2);

struct MainLoop {
    components: Components,
    signals: Signals,
    /// The events that the state machine has not seen yet. Those from children are queued in `components.children`.
    events: VecDeque<Event>,
    last_tick: Instant,
}

/// Runs the master until it stops. Call it on the main thread, before any other thread has been started.
///
/// After an upgrade, `config_source` is not called, because the previous binary hands its source over.
pub fn run(config_source: impl FnOnce() -> Result<ConfigSource>) -> Result<()> {
    let signals = Signals::block_and_listen()?;
    // After an exec by descriptor, the name of the process is that descriptor's number.
    nix::sys::prctl::set_name(c"taberna")?;
    // Where transparent huge pages are the default, they would make an idle child several times as large. Children
    // inherit this setting. A failure only costs memory.
    _ = nix::sys::prctl::set_thp_disable(true);
    let handover = handover::read_inherited().context("cannot read what the previous binary handed over")?;
    let (_, hard_descriptor_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    // If the soft limit cannot be raised, the server runs with the limit that it has.
    _ = setrlimit(Resource::RLIMIT_NOFILE, hard_descriptor_limit, hard_descriptor_limit);
    error_log::install();

    let components = match handover {
        Some(handover) => Components::from_handover(handover)?,
        None => {
            let source = config_source()?;
            let executed_path = crate::sys::executed_path().context("cannot find our own path")?;
            let binary_path = source.working_directory.join(executed_path);
            Components::new(source, binary_path, Executable::open_current()?)?
        }
    };
    let main_loop = MainLoop { components, signals, events: VecDeque::new(), last_tick: Instant::now() };
    let faults = main_loop.run_until_exit();
    error_log::finish();
    Ok(faults.into_result()?)
}

impl MainLoop {
    /// Returns the reasons why the server has failed. There are none after a requested stop.
    fn run_until_exit(mut self) -> Faults {
        // Children of the previous binary may have exited during the exec of this binary.
        self.reap_children();
        loop {
            self.collect_events();
            if let ControlFlow::Break(faults) = self.dispatch_events() {
                return faults;
            }
            for child in self.wait_for_input() {
                self.components.children.exchange_messages(child, &mut self.components.reporter.metric_totals);
            }
        }
    }

    /// Checks every source of events other than the children's channels, without blocking.
    fn collect_events(&mut self) {
        self.receive_signals();
        self.receive_control_requests();
        self.receive_background_results();
        self.send_metrics_pages();
        self.tick_if_due();
        if self.components.children.are_send_queues_empty() {
            self.events.push_back(Event::AllMessagesSent);
        }
    }

    fn receive_signals(&mut self) {
        while let Some(request) = self.signals.next_request() {
            match request {
                SignalRequest::Event(event) => self.events.push_back(event),
                SignalRequest::ReopenLogs => self.components.active_plan.reopen_logs(),
                SignalRequest::ReapChildren => self.reap_children(),
            }
        }
    }

    /// Reaps all children that have exited. As pid 1 the master also gets orphans, which need nothing but reaping.
    fn reap_children(&mut self) {
        let Components { children, upgrader, reporter, .. } = &mut self.components;
        while let Some((pid, exit)) = spawning::reap_any() {
            let is_supervised_child = children.handle_exit(pid, exit, &mut reporter.metric_totals);
            if !is_supervised_child && let Some(probe_result) = upgrader.on_child_exit(pid, exit) {
                self.events.push_back(Event::Probed(probe_result));
            }
        }
    }

    fn receive_control_requests(&mut self) {
        let listener = self.components.active_plan.listeners.control.as_ref();
        for ReceivedRequest { request, caller } in self.components.callers.receive_requests(listener) {
            match request {
                Request::Reload => self.events.push_back(Event::Reload(Some(caller))),
                Request::Upgrade => self.events.push_back(Event::Upgrade(Some(caller))),
                Request::Stop => self.events.push_back(Event::Stop(Some(caller))),
                Request::Status => {
                    let status = status::status(&self.components);
                    self.components.callers.answer_status(caller, status);
                }
            }
        }
    }

    fn receive_background_results(&mut self) {
        loop {
            let Components { rollouts, active_plan, children, .. } = &mut self.components;
            let Some(completion) = active_plan.next_completion(children, rollouts.supervisor()) else { return };
            // Preparing a reload checks the document roots for swaps: paths that now lead to another directory. Those
            // must reach the state machine before `Event::Prepared`, so that this reload replaces the affected workers.
            self.collect_root_swaps();
            match completion {
                Completion::Event(event) => self.events.push_back(event),
                Completion::BinaryOpened(opened) => self.on_binary_opened(opened),
            }
        }
    }

    fn collect_root_swaps(&mut self) {
        for pool in self.components.active_plan.root_watch.take_swapped() {
            self.events.push_back(Event::RootSwapped(pool));
        }
    }

    /// Starts the probe (the test run of the new binary), unless the upgrade has been cancelled meanwhile.
    fn on_binary_opened(&mut self, opened: Result<Executable>) {
        if !self.components.upgrader.is_opening_binary {
            return;
        }
        self.components.upgrader.is_opening_binary = false;
        let started = match opened {
            Ok(new_binary) => {
                let handover = self.components.to_handover(new_binary, &[], None);
                self.components.upgrader.start_probe(handover)
            }
            Err(error) => Err(self.components.upgrader.describe_failure(&error.into())),
        };
        if let Err(faults) = started {
            self.events.push_back(Event::Probed(Err(faults)));
        }
    }

    /// Answers the children that have asked for the `/metrics` page.
    fn send_metrics_pages(&mut self) {
        for child in self.components.children.take_metrics_requests() {
            let page = status::metrics_page(&self.components);
            self.components.children.send(child, &ToChild::MetricsPage(page));
        }
    }

    /// Does the periodic work, if enough time has passed or another thread has woken the loop.
    fn tick_if_due(&mut self) {
        let Components { active_plan, children, reporter, .. } = &mut self.components;
        let now = Instant::now();
        let was_woken = active_plan.waker.take_wakeup();
        if !was_woken && now < self.last_tick + BUSY_TICK_INTERVAL {
            return;
        }
        self.last_tick = now;
        reporter.tick(now);
        children.rotate_ticket_keys();
        active_plan.distribute_acme_updates(children);
        children.send_pending_logs(|group| active_plan.logs_for_group(group));
        self.collect_root_swaps();
        self.events.push_back(Event::Tick);
    }

    /// Passes all queued events to the state machine. All actions of one event are performed before the next event.
    ///
    /// Returns `Break` when the master is to exit.
    fn dispatch_events(&mut self) -> ControlFlow<Faults> {
        while let Some(event) = self.next_event() {
            self.components.rollouts.handle(event, Instant::now());
            while let Some(action) = self.components.rollouts.next_action() {
                self.perform(action)?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Takes the next event. Those from children come before all others.
    fn next_event(&mut self) -> Option<Event> {
        if let Some(event) = self.components.children.next_event() {
            return Some(event);
        }
        self.events.pop_front()
    }

    fn perform(&mut self, action: Action) -> ControlFlow<Faults> {
        let Components { rollouts, active_plan, children, callers, upgrader, reporter } = &mut self.components;
        let supervisor = rollouts.supervisor();
        match action {
            Action::Prepare => active_plan.prepare(children.executable()),
            Action::Commit => {
                active_plan.commit(children, supervisor);
                self.drop_metrics_of_removed_vhosts();
            }
            Action::Discard => active_plan.discard(),
            Action::CreateGroup { id, pool, generation, copy_of } => {
                active_plan.create_group(id, pool, generation, copy_of, &reporter.version, children);
            }
            Action::Spawn { child, group, index } => children.spawn(child, group, index, &mut active_plan.udp_slots),
            Action::Activate(child) => children.activate(child, active_plan.plan.as_ref(), supervisor),
            Action::Drain { child, grace } => children.send(child, &ToChild::Drain { grace }),
            Action::Quit(child) => children.send(child, &ToChild::Quit),
            Action::Kill { child, reason } => children.kill(child, reason),
            Action::SendBarrier { child, generation } => children.send(child, &ToChild::Barrier(generation.0)),
            Action::FreeSpawnResources(group) => children.free_spawn_resources(group),
            Action::RemoveGroup(group) => {
                children.remove_group(group);
                active_plan.release_group(group);
            }
            Action::Reroute => active_plan.reroute(children, supervisor),
            Action::SetHealth { is_healthy } => children.set_health(is_healthy),
            Action::ProbeNewBinary => {
                upgrader.is_opening_binary = true;
                active_plan.open_binary(upgrader.binary_path.clone());
            }
            Action::CancelProbe => upgrader.cancel(),
            Action::Exec { callers, next_upgrade_callers } => {
                self.exec_new_binary(&callers, next_upgrade_callers.as_deref());
            }
            Action::Report(report) => reporter.report(report, active_plan),
            Action::Answer { callers: recipients, outcome } => callers.answer(&recipients, &outcome),
            Action::CloseListeners => active_plan.close_client_listeners(),
            Action::Exit { callers, faults } => {
                self.clean_up_for_exit(&callers);
                return ControlFlow::Break(faults);
            }
        }
        ControlFlow::Continue(())
    }

    /// Drops the request metrics of every vhost that no group of children has, not even a group that is draining.
    fn drop_metrics_of_removed_vhosts(&mut self) {
        let groups = self.components.children.groups().values();
        let vhosts: HashSet<&String> = groups.flat_map(|group| &group.record.vhosts).collect();
        self.components.reporter.metric_totals.retain_vhosts(|vhost| vhosts.contains(vhost));
    }

    /// Replaces this process with the new binary, and returns only if the exec fails.
    ///
    /// `callers` wait for this upgrade. `next_upgrade_callers` wait for a further one, which the new binary is to make.
    fn exec_new_binary(&mut self, callers: &[CallerId], next_upgrade_callers: Option<&[CallerId]>) {
        let make_handover = |new_binary| self.components.to_handover(new_binary, callers, next_upgrade_callers);
        let faults = self.components.upgrader.exec_new_binary(make_handover);
        self.events.push_back(Event::ExecFailed(faults));
    }

    /// Kills the remaining children, closes all sockets, and answers the commands that have requested the stop.
    fn clean_up_for_exit(&mut self, stop_callers: &[CallerId]) {
        let Components { active_plan, children, callers, .. } = &mut self.components;
        children.kill_all();
        active_plan.close();
        let has_started = active_plan.plan.is_some();
        if has_started {
            tracing::info!("stopped");
        }
        callers.answer(stop_callers, &Ok("stopped".into()));
    }

    /// Blocks until a descriptor is ready or the next tick is due. Returns the children whose channels need attention.
    fn wait_for_input(&self) -> Vec<ChildId> {
        let Components { children, callers, active_plan, .. } = &self.components;
        let time_to_next_tick = self.next_tick_at().saturating_duration_since(Instant::now());
        // The added millisecond rounds up, so that `poll` does not return just before the tick is due.
        let timeout_millis = time_to_next_tick.as_millis() as u16 + 1;

        // The children's channels come first, so that they can be matched with their results below.
        let mut poll_fds = Vec::new();
        for (_, channel) in children.channels() {
            let mut flags = PollFlags::POLLIN;
            // `needs_timed_retry` is true if the channel's last send has failed because of a shortage in the kernel,
            // such as too many descriptors in flight. `poll` does not report the end of a shortage, so such a channel
            // is retried on every turn of the loop instead.
            if channel.has_queued_packets() && !channel.needs_timed_retry() {
                flags |= PollFlags::POLLOUT;
            }
            poll_fds.push(PollFd::new(channel.as_fd(), flags));
        }
        let control_sockets = callers.sockets_to_poll(active_plan.listeners.control.as_ref());
        // The descriptor of `active_plan` is readable when its background thread has finished a job, such as reading
        // the configuration. The waker is used by the ACME thread and by the thread that watches the document roots.
        let wakeup_descriptors = [self.signals.as_fd(), active_plan.as_fd(), active_plan.waker.as_fd()];
        for descriptor in control_sockets.chain(wakeup_descriptors) {
            poll_fds.push(PollFd::new(descriptor, PollFlags::POLLIN));
        }

        // After a failure, such as EINTR, no descriptor is marked as ready, and the loop's next turn polls again.
        _ = poll(&mut poll_fds, timeout_millis);

        let mut ready_children = Vec::new();
        for ((child, channel), poll_fd) in children.channels().zip(&poll_fds) {
            // `any` returns None if the kernel has set a flag that nix does not know.
            let is_ready = poll_fd.any().unwrap_or(true);
            if is_ready || channel.needs_timed_retry() {
                ready_children.push(child);
            }
        }
        ready_children
    }

    fn next_tick_at(&self) -> Instant {
        let Components { rollouts, active_plan, children, callers, reporter, .. } = &self.components;
        let is_idle = rollouts.is_idle()
            && active_plan.root_watch.is_idle()
            && children.has_nothing_to_send()
            && callers.has_no_pending_timeout();
        let interval = if is_idle {
            reporter.max_tick_interval().clamp(BUSY_TICK_INTERVAL, IDLE_TICK_INTERVAL)
        } else {
            BUSY_TICK_INTERVAL
        };
        self.last_tick + interval
    }
}
