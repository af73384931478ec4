//! The loop. It decides nothing: signals, callers and children become events, and actions become calls.

use std::collections::{HashSet, VecDeque};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use taberna_ipc::message::ToChild;

use super::parts::Parts;
use super::signals::{Signalled, Signals};
use super::status;
use crate::active_plan::News;
use crate::control::protocol::Request;
use crate::faults::Faults;
use crate::logs::error_log;
use crate::rollout::{Action, Event};
use crate::source::ConfigSource;
use crate::spawning::{self, Executable};
use crate::upgrade::handover;

const TICK: Duration = Duration::from_millis(100);
/// While all that time can bring is a child that hangs, or new ticket keys.
const TICK_AT_REST: Duration = Duration::from_secs(2);

struct Daemon {
    parts: Parts,
    signals: Signals,
    events: VecDeque<Event>,
    last_tick: Instant,
}

/// Runs until told to stop. After an upgrade, `source` gives way to the previous binary's.
pub fn run(source: impl FnOnce() -> Result<ConfigSource>) -> Result<()> {
    let signals = Signals::take_over()?;
    // An exec by descriptor leaves a number for a name.
    nix::sys::prctl::set_name(c"taberna")?;
    // Children inherit this. Where huge pages are the default, they would make an idle one several times its size.
    _ = nix::sys::prctl::set_thp_disable(true);
    let inherited = handover::inherited().context("cannot read what the previous binary handed over")?;
    let (_, most_descriptors) = getrlimit(Resource::RLIMIT_NOFILE)?;
    _ = setrlimit(Resource::RLIMIT_NOFILE, most_descriptors, most_descriptors);
    error_log::install();

    let parts = match inherited {
        Some(state) => Parts::take_over(state)?,
        None => {
            let source = source()?;
            let start_path = source.base.join(crate::sys::executed_path().context("cannot find our own path")?);
            Parts::new(source, start_path, Executable::own()?)?
        }
    };
    let faults = Daemon { parts, signals, events: VecDeque::new(), last_tick: Instant::now() }.serve();
    error_log::finish();
    Ok(faults.into_result()?)
}

impl Daemon {
    fn serve(&mut self) -> Faults {
        // Children of the previous binary may have ended while it executed us.
        self.reap();
        loop {
            self.gather_events();
            if let ControlFlow::Break(faults) = self.pass_events() {
                return faults;
            }
            self.wait();
        }
    }

    fn gather_events(&mut self) {
        while let Some(signalled) = self.signals.next() {
            match signalled {
                Signalled::Event(event) => self.events.push_back(event),
                Signalled::ReopenLogs => self.parts.active_plan.reopen_logs(),
                Signalled::ChildEnded => self.reap(),
            }
        }
        for (request, caller) in self.parts.callers.requests(self.parts.active_plan.listeners.control.as_ref()) {
            match request {
                Request::Reload => self.events.push_back(Event::Reload(Some(caller))),
                Request::Upgrade => self.events.push_back(Event::Upgrade(Some(caller))),
                Request::Stop => self.events.push_back(Event::Stop(Some(caller))),
                Request::Status => self.parts.callers.answer_status(caller, status::status(&self.parts)),
            }
        }
        while let Some(news) = self.parts.active_plan.news(&mut self.parts.children, self.parts.rollouts.supervisor()) {
            self.note_swaps();
            match news {
                News::Event(event) => self.events.push_back(event),
                News::Binary(opened) if std::mem::take(&mut self.parts.upgrader.is_opening) => {
                    match self.parts.upgrader.probe(opened, |new| self.parts.hand_over(new, &[], None)) {
                        Ok(probing) => self.parts.upgrader = probing,
                        Err(faults) => self.events.push_back(Event::Probed(Err(faults))),
                    }
                }
                News::Binary(_) => {}
            }
        }
        for scraper in self.parts.children.take_scrapers() {
            self.parts.children.send(scraper, &ToChild::MetricsPage(status::metrics_page(&self.parts)));
        }
        let now = Instant::now();
        if self.parts.active_plan.bell.has_rung() || now >= self.last_tick + TICK {
            self.last_tick = now;
            self.parts.reporter.tick(now);
            self.parts.children.rotate_ticket_keys();
            self.parts.active_plan.hand_out_issued(&mut self.parts.children);
            self.parts.children.send_wanted_logs(|group| self.parts.active_plan.logs_of(group));
            self.note_swaps();
            self.events.push_back(Event::Tick);
        }
        if self.parts.children.has_sent_all() {
            self.events.push_back(Event::AllSent);
        }
    }

    /// Every action of one event is carried out before the next event is looked at.
    fn pass_events(&mut self) -> ControlFlow<Faults> {
        while let Some(event) = self.parts.children.next_event().or_else(|| self.events.pop_front()) {
            self.parts.rollouts.handle(event, Instant::now());
            while let Some(action) = self.parts.rollouts.next_action() {
                self.perform(action)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn perform(&mut self, action: Action) -> ControlFlow<Faults> {
        let Parts { rollouts, active_plan, children, callers, upgrader, reporter } = &mut self.parts;
        let supervisor = rollouts.supervisor();
        match action {
            Action::Prepare => active_plan.prepare(children.executable()),
            Action::Commit => {
                active_plan.commit(children, supervisor);
                let labels: HashSet<&String> =
                    children.groups().values().flat_map(|group| &group.record.vhosts).collect();
                reporter.totals.keep_vhosts(|vhost| labels.contains(vhost));
            }
            Action::Discard => active_plan.discard(),
            Action::Create { id, pool, generation, like } => {
                active_plan.create_group(id, pool, generation, like, &reporter.version, children);
            }
            Action::Spawn(child, group, index) => children.spawn(child, group, index, &mut active_plan.slots),
            Action::Activate(child) => children.activate(child, active_plan.plan.as_ref(), supervisor),
            Action::Drain(child, grace) => children.send(child, &ToChild::Drain { grace }),
            Action::Quit(child) => children.send(child, &ToChild::Quit),
            Action::Kill(child, reason) => children.kill(child, reason),
            Action::Barrier(child, generation) => children.send(child, &ToChild::Barrier(generation.0)),
            Action::Retire(group) => children.retire(group),
            Action::Release(group) => {
                children.release(group);
                active_plan.release(group);
            }
            Action::Reroute => active_plan.reroute(children, supervisor),
            Action::Health(is_healthy) => children.set_health(is_healthy),
            Action::Probe => {
                upgrader.is_opening = true;
                active_plan.open_binary(upgrader.path.clone());
            }
            Action::CancelProbe => upgrader.cancel(),
            Action::Execute { callers, next_upgrade } => {
                let faults =
                    self.parts.upgrader.execute(|new| self.parts.hand_over(new, &callers, next_upgrade.as_deref()));
                self.events.push_back(Event::NotExecuted(faults));
            }
            Action::Report(report) => reporter.report(report, active_plan),
            Action::Answer(waiting, outcome) => callers.answer(&waiting, &outcome),
            Action::CloseListeners => active_plan.close_listeners(),
            Action::Exit(waiting, faults) => {
                children.kill_all();
                active_plan.close();
                if active_plan.plan.is_some() {
                    tracing::info!("stopped");
                }
                callers.answer(&waiting, &Ok("stopped".into()));
                return ControlFlow::Break(faults);
            }
        }
        ControlFlow::Continue(())
    }

    fn note_swaps(&mut self) {
        self.events.extend(self.parts.active_plan.roots.take_swapped().into_iter().map(Event::Swapped));
    }

    /// As pid 1 we also get orphans, which only need reaping.
    fn reap(&mut self) {
        let Parts { children, upgrader, reporter, .. } = &mut self.parts;
        while let Some((pid, exit)) = spawning::reap_any() {
            if !children.bury(pid, exit, &mut reporter.totals) {
                self.events.extend(upgrader.note_exit(pid, exit).map(Event::Probed));
            }
        }
    }

    fn next_tick(&self) -> Instant {
        let Parts { rollouts, active_plan, children, callers, reporter, .. } = &self.parts;
        let is_at_rest =
            rollouts.is_at_rest() && active_plan.roots.is_at_rest() && children.is_at_rest() && callers.is_at_rest();
        let pause = if is_at_rest { reporter.longest_pause().clamp(TICK, TICK_AT_REST) } else { TICK };
        self.last_tick + pause
    }

    fn wait(&mut self) {
        let timeout = self.next_tick().saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
        let Parts { children, callers, active_plan, reporter, .. } = &mut self.parts;
        let channels = children.channels().map(|(_, channel)| {
            let writable =
                if channel.has_queued() && !channel.is_held_up() { PollFlags::POLLOUT } else { PollFlags::empty() };
            PollFd::new(channel.as_fd(), PollFlags::POLLIN | writable)
        });
        let own = [self.signals.as_fd(), active_plan.as_fd(), active_plan.bell.as_fd()];
        let others = callers.sockets(active_plan.listeners.control.as_ref()).chain(own);
        let mut waits: Vec<PollFd> =
            channels.chain(others.map(|socket| PollFd::new(socket, PollFlags::POLLIN))).collect();
        _ = poll(&mut waits, timeout);
        let ready = children
            .channels()
            .zip(&waits)
            .filter(|((_, channel), wait)| wait.any() != Some(false) || channel.is_held_up());
        for child in ready.map(|((child, _), _)| child).collect::<Vec<_>>() {
            children.exchange_messages(child, &mut reporter.totals);
        }
    }
}
