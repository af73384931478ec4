//! Tests the state machine in a simulation of the rest of the master. Everything that the state machine waits for can
//! come at any time, in any order, or fail.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

const TIMEOUTS: DrainTimeouts = DrainTimeouts { drain: Duration::from_secs(60), shutdown: Duration::from_secs(10) };
const TICK_INTERVAL: Duration = Duration::from_millis(100);
/// This many ticks are enough for every retry and every respawn.
const TICKS_TO_SETTLE: usize = 150;

/// One step of a test. A `choice` selects among the candidates that exist at that time, modulo their number.
#[derive(Clone, Copy, Debug)]
enum Input {
    Reload {
        has_config_changed: bool,
    },
    Upgrade,
    Stop,
    SwapRoot {
        choice: usize,
    },
    CrashChild {
        choice: usize,
    },
    SendSigterm {
        choice: usize,
    },
    /// Completes one of the outstanding operations. If there is none, it reports that all messages are sent.
    Complete {
        choice: usize,
        outcome: Outcome,
    },
    Wait {
        ticks: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Success,
    Failure,
}

/// Something that the state machine has asked for, and whose completion it waits for.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Prepare,
    Commit,
    Probe,
    Exec,
    ChildStart(ChildId),
    Barrier(ChildId, Generation),
    ChildExit(ChildId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct SimulatedChild {
    group: GroupId,
    phase: ChildPhase,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ChildPhase {
    Starting,
    Ready,
    Serving,
    /// The child has been ordered to drain or to quit, or has been killed.
    Exiting,
}

/// What a group was started with.
#[derive(Clone, Debug)]
struct SimulatedGroup {
    pool: PoolId,
    config_version: u32,
    /// How many times the pool's root had been swapped.
    root_version: u32,
    /// Whether an earlier binary has started the group.
    is_inherited: bool,
}

/// The state machine with all that surrounds it. A configuration is only a version number, which each change increases.
struct Simulation {
    rollouts: Rollouts,
    now: Instant,
    outstanding: Vec<Operation>,
    groups: BTreeMap<GroupId, SimulatedGroup>,
    children: BTreeMap<ChildId, SimulatedChild>,
    config_on_disk: u32,
    prepared_config: Option<u32>,
    active_config: u32,
    /// How many times each pool's root has been swapped.
    root_versions: BTreeMap<PoolId, u32>,
    /// The unanswered callers, each with the configuration that was on disk when it called. None stands for a caller
    /// that has requested a stop.
    callers: BTreeMap<CallerId, Option<u32>>,
    last_caller_id: CallerId,
    answers: Vec<Result<String, Faults>>,
    has_exited: bool,
}

/// Returns the pools of every configuration, each with its number of children.
fn pools() -> [(PoolId, usize); 3] {
    [(PoolId::Router, 1), (PoolId::Main, 2), (tenant(), 1)]
}

fn tenant() -> PoolId {
    PoolId::Tenant("red".into())
}

fn fault() -> Faults {
    "it went wrong".to_owned().into()
}

impl Simulation {
    /// Returns a simulation in which the server has started.
    fn running() -> Self {
        let now = Instant::now();
        let mut simulation = Self {
            rollouts: Rollouts::new("1".into(), TIMEOUTS, now),
            now,
            outstanding: Vec::new(),
            groups: BTreeMap::new(),
            children: BTreeMap::new(),
            config_on_disk: 0,
            prepared_config: None,
            active_config: 0,
            root_versions: BTreeMap::new(),
            callers: BTreeMap::new(),
            last_caller_id: CallerId(0),
            answers: Vec::new(),
            has_exited: false,
        };
        simulation.settle();
        simulation
    }

    /// Lets time pass while every operation succeeds.
    fn settle(&mut self) {
        let complete_oldest = Input::Complete { choice: 0, outcome: Outcome::Success };
        for _ in 0..TICKS_TO_SETTLE {
            self.apply(complete_oldest);
            while !self.outstanding.is_empty() && !self.has_exited {
                self.apply(complete_oldest);
            }
            self.tick();
        }
    }

    fn apply_all(&mut self, inputs: impl IntoIterator<Item = Input>) {
        for input in inputs {
            self.apply(input);
        }
    }

    fn apply(&mut self, input: Input) {
        if self.has_exited {
            return;
        }
        // The master's loop handles nothing else during an exec.
        if self.outstanding.contains(&Operation::Exec) {
            if let Input::Complete { outcome, .. } = input {
                self.complete(Operation::Exec, outcome);
            }
            return;
        }
        match input {
            Input::Reload { has_config_changed } => {
                if has_config_changed {
                    self.config_on_disk += 1;
                }
                let caller = self.add_caller(Some(self.config_on_disk));
                self.send(Event::Reload(Some(caller)));
            }
            Input::Upgrade => {
                let caller = self.add_caller(Some(self.config_on_disk));
                self.send(Event::Upgrade(Some(caller)));
            }
            Input::Stop => {
                let caller = self.add_caller(None);
                self.send(Event::Stop(Some(caller)));
            }
            Input::SwapRoot { choice } => {
                let pools_with_roots = [PoolId::Main, tenant()];
                let pool = pools_with_roots[choice % pools_with_roots.len()].clone();
                *self.root_versions.entry(pool.clone()).or_default() += 1;
                self.send(Event::RootSwapped(pool));
            }
            Input::CrashChild { choice } => {
                if let Some(child) = self.choose_child(choice) {
                    self.exit_child(child, Outcome::Failure);
                }
            }
            Input::SendSigterm { choice } => match self.choose_child(choice) {
                Some(child) => self.send(Event::ReceivedSigterm(child)),
                None => self.send(Event::Tick),
            },
            Input::Complete { .. } if self.outstanding.is_empty() => self.send(Event::AllMessagesSent),
            Input::Complete { choice, outcome } => {
                let operation = self.outstanding[choice % self.outstanding.len()];
                self.complete(operation, outcome);
            }
            Input::Wait { ticks } => {
                for _ in 0..ticks {
                    self.tick();
                }
            }
        }
    }

    fn add_caller(&mut self, expected_config: Option<u32>) -> CallerId {
        self.last_caller_id.0 += 1;
        self.callers.insert(self.last_caller_id, expected_config);
        self.last_caller_id
    }

    fn choose_child(&self, choice: usize) -> Option<ChildId> {
        let index = choice.checked_rem(self.children.len())?;
        self.children.keys().nth(index).copied()
    }

    fn tick(&mut self) {
        self.now += TICK_INTERVAL;
        // The real loop ticks rarely while the state machine is idle. This one does not tick at all, so a test fails if
        // the state machine claims to be idle while it still needs a tick.
        if self.rollouts.is_idle() {
            return;
        }
        let children: Vec<ChildId> = self.children.keys().copied().collect();
        for child in children {
            self.send(Event::Heartbeat(child));
        }
        self.send(Event::Tick);
    }

    /// Ends an outstanding operation. A commit and a barrier cannot fail, so they ignore `outcome`.
    fn complete(&mut self, operation: Operation, outcome: Outcome) {
        self.outstanding.retain(|other| *other != operation);
        let succeeds = outcome == Outcome::Success;
        match operation {
            Operation::Prepare if succeeds => {
                self.prepared_config = Some(self.config_on_disk);
                self.send(Event::Prepared(Ok(self.prepared_pools())));
            }
            Operation::Prepare => {
                self.prepared_config = None;
                self.send(Event::Prepared(Err(fault())));
            }
            Operation::Commit => self.send(Event::Committed { timeouts: TIMEOUTS, faults: Faults::default() }),
            Operation::Probe if succeeds => self.send(Event::Probed(Ok(()))),
            Operation::Probe => self.send(Event::Probed(Err(fault()))),
            Operation::Exec if succeeds => self.become_new_binary(),
            Operation::Exec => self.send(Event::ExecFailed(fault())),
            Operation::ChildStart(id) if succeeds => {
                if let Some(child) = self.children.get_mut(&id) {
                    child.phase = ChildPhase::Ready;
                }
                self.send(Event::Ready(id, Faults::default()));
            }
            Operation::ChildStart(child) | Operation::ChildExit(child) => self.exit_child(child, outcome),
            Operation::Barrier(child, generation) => self.send(Event::PassedBarrier(child, generation)),
        }
    }

    fn prepared_pools(&self) -> Vec<PreparedPool> {
        let mut prepared = Vec::new();
        for (pool, size) in pools() {
            let serving_group = self.rollouts.supervisor().serving_group(&pool).map(|id| &self.groups[&id]);
            let is_unchanged =
                serving_group.is_some_and(|group| !group.is_inherited && group.config_version == self.config_on_disk);
            prepared.push(PreparedPool { pool, size, has_keeper: false, is_unchanged });
        }
        prepared
    }

    /// Replaces the state machine, as a successful exec does. The new one gets all unanswered callers; `perform` has
    /// checked that `Action::Exec` named exactly those.
    fn become_new_binary(&mut self) {
        let mut new_rollouts = Rollouts::new("2".into(), TIMEOUTS, self.now);
        new_rollouts.resume_upgrade(self.rollouts.last_ids(), self.callers.keys().copied().collect(), None);
        self.outstanding.clear();
        for (old_id, child) in mem::take(&mut self.children) {
            let drain_time_left = self.rollouts.supervisor().drain_time_left(old_id, self.now);
            if child.phase != ChildPhase::Serving && drain_time_left.is_none() {
                continue;
            }
            let pool = &self.groups[&child.group].pool;
            let inherited = InheritedChild { group: child.group, pool, is_keeper: false, drain_time_left };
            let new_id = new_rollouts.inherit(inherited, Generation::default(), self.now);
            self.children.insert(new_id, child);
            if drain_time_left.is_some() {
                self.outstanding.push(Operation::ChildExit(new_id));
            }
        }
        self.groups.retain(|id, _| self.children.values().any(|child| child.group == *id));
        for group in self.groups.values_mut() {
            group.is_inherited = true;
        }
        self.rollouts = new_rollouts;
        self.send(Event::Tick);
    }

    /// Makes a child exit. `Outcome::Success` stands for exit status 0.
    fn exit_child(&mut self, child: ChildId, outcome: Outcome) {
        self.children.remove(&child);
        self.outstanding.retain(|operation| match operation {
            Operation::ChildStart(id) | Operation::ChildExit(id) | Operation::Barrier(id, _) => *id != child,
            _ => true,
        });
        self.send(Event::Exited(child, ChildExit { is_clean: outcome == Outcome::Success, ..ChildExit::default() }));
    }

    /// Passes an event to the state machine, and performs all resulting actions.
    fn send(&mut self, event: Event) {
        if self.has_exited {
            return;
        }
        self.rollouts.handle(event, self.now);
        while let Some(action) = self.rollouts.next_action() {
            self.perform(action);
        }
    }

    /// Checks that the action is allowed now, and simulates its effect.
    fn perform(&mut self, action: Action) {
        assert!(!self.has_exited, "{action:?} after the exit");
        match action {
            Action::Prepare => self.begin_exclusive(Operation::Prepare),
            Action::ProbeNewBinary => self.begin_exclusive(Operation::Probe),
            Action::Commit => {
                self.active_config = self.prepared_config.take().expect("something prepared");
                self.outstanding.push(Operation::Commit);
            }
            Action::Discard => self.prepared_config = None,
            Action::CancelProbe => self.outstanding.retain(|operation| *operation != Operation::Probe),
            Action::Exec { callers, next_upgrade_callers } => {
                let handed_over: BTreeSet<&CallerId> =
                    callers.iter().chain(next_upgrade_callers.iter().flatten()).collect();
                assert_eq!(handed_over, self.callers.keys().collect());
                self.outstanding.push(Operation::Exec);
            }
            Action::CreateGroup { id, pool, copy_of, .. } => {
                let config_version = match copy_of {
                    Some(original) => self.groups[&original].config_version,
                    None => self.prepared_config.unwrap(),
                };
                let root_version = self.root_version(&pool);
                let group = SimulatedGroup { pool, config_version, root_version, is_inherited: false };
                assert!(self.groups.insert(id, group).is_none());
            }
            Action::Spawn { child, group, .. } => {
                assert!(self.groups.contains_key(&group));
                self.children.insert(child, SimulatedChild { group, phase: ChildPhase::Starting });
                self.outstanding.push(Operation::ChildStart(child));
            }
            Action::Activate(id) => {
                let child = self.children.get_mut(&id).unwrap();
                assert_eq!(child.phase, ChildPhase::Ready);
                child.phase = ChildPhase::Serving;
            }
            Action::Drain { child, .. } | Action::Quit(child) | Action::Kill { child, .. } => {
                self.children.get_mut(&child).unwrap().phase = ChildPhase::Exiting;
                self.outstanding.retain(|operation| *operation != Operation::ChildStart(child));
                self.outstanding.push(Operation::ChildExit(child));
            }
            Action::SendBarrier { child, generation } => self.outstanding.push(Operation::Barrier(child, generation)),
            Action::RemoveGroup(group) => {
                assert!(self.groups.remove(&group).is_some());
                assert!(self.children.values().all(|child| child.group != group));
            }
            Action::Answer { callers, outcome } => {
                for caller in callers {
                    let expected_config = self.callers.remove(&caller).expect("one answer").expect("no stop");
                    assert!(
                        outcome.is_err() || self.active_config >= expected_config,
                        "success for an older configuration"
                    );
                    self.answers.push(outcome.clone());
                }
            }
            Action::Exit { callers, .. } => {
                for caller in callers {
                    assert_eq!(self.callers.remove(&caller), Some(None));
                }
                assert!(self.children.is_empty() && self.prepared_config.is_none());
                self.has_exited = true;
            }
            Action::FreeSpawnResources(_)
            | Action::Reroute
            | Action::SetHealth { .. }
            | Action::Report(_)
            | Action::CloseListeners => {}
        }
    }

    /// Begins the first operation of a reload or an upgrade, and checks that no other is in progress.
    fn begin_exclusive(&mut self, operation: Operation) {
        let exclusive_operations = [Operation::Prepare, Operation::Commit, Operation::Probe];
        let is_busy = self.outstanding.iter().any(|other| exclusive_operations.contains(other));
        assert!(!is_busy && self.prepared_config.is_none(), "two at once");
        self.outstanding.push(operation);
    }

    fn root_version(&self, pool: &PoolId) -> u32 {
        self.root_versions.get(pool).copied().unwrap_or(0)
    }

    /// Returns the version of the configuration and the version of the root for each of the pool's serving children.
    fn serving_versions(&self, pool: &PoolId) -> Vec<(u32, u32)> {
        let mut versions = Vec::new();
        for child in self.children.values().filter(|child| child.phase == ChildPhase::Serving) {
            let group = &self.groups[&child.group];
            if group.pool == *pool {
                versions.push((group.config_version, group.root_version));
            }
        }
        versions
    }
}

/// Returns a strategy for any input other than a stop.
fn any_input() -> impl Strategy<Value = Input> {
    let outcome =
        prop::bool::weighted(0.93).prop_map(|succeeds| if succeeds { Outcome::Success } else { Outcome::Failure });
    prop_oneof![
        6 => any::<bool>().prop_map(|has_config_changed| Input::Reload { has_config_changed }),
        3 => Just(Input::Upgrade),
        6 => any::<usize>().prop_map(|choice| Input::SwapRoot { choice }),
        3 => any::<usize>().prop_map(|choice| Input::CrashChild { choice }),
        1 => any::<usize>().prop_map(|choice| Input::SendSigterm { choice }),
        60 => (any::<usize>(), outcome).prop_map(|(choice, outcome)| Input::Complete { choice, outcome }),
        10 => (1..30u32).prop_map(|ticks| Input::Wait { ticks }),
    ]
}

proptest! {
    #![proptest_config(taberna_ipc::seeded_config())]

    #[test]
    fn whatever_happens_each_caller_is_answered_and_each_pool_ends_up_current(
        inputs in prop::collection::vec(any_input(), 0..150),
    ) {
        let mut simulation = Simulation::running();
        simulation.apply_all(inputs);
        simulation.settle();
        prop_assert!(simulation.callers.is_empty(), "{:?}", simulation.callers);
        if !simulation.has_exited {
            prop_assert_eq!(simulation.rollouts.state_name(), "running");
            prop_assert_eq!(simulation.prepared_config, None);
            prop_assert_eq!(simulation.groups.len(), 3);
            prop_assert!(simulation.rollouts.is_idle());
            for (pool, size) in pools() {
                let current_versions = (simulation.active_config, simulation.root_version(&pool));
                prop_assert_eq!(simulation.serving_versions(&pool), vec![current_versions; size], "{}", pool);
            }
        }
    }

    #[test]
    fn a_stop_at_any_moment_answers_everyone_and_leaves_nothing(
        before in prop::collection::vec(any_input(), 0..80),
        after in prop::collection::vec(any_input(), 0..20),
    ) {
        let mut simulation = Simulation::running();
        simulation.apply_all(before);
        if simulation.outstanding.contains(&Operation::Exec) {
            simulation.complete(Operation::Exec, Outcome::Success);
        }
        simulation.apply(Input::Stop);
        simulation.apply_all(after);
        simulation.settle();
        prop_assert!(simulation.has_exited && simulation.callers.is_empty() && simulation.groups.is_empty());
    }
}

#[test]
fn a_reload_whose_worker_dies_changes_nothing() {
    let mut simulation = Simulation::running();
    let children_before = simulation.children.clone();
    simulation.apply(Input::Reload { has_config_changed: true });
    // The configuration is prepared, and then the second new child, which is a worker, fails to start.
    simulation.apply(Input::Complete { choice: 0, outcome: Outcome::Success });
    simulation.apply(Input::Complete { choice: 1, outcome: Outcome::Failure });
    simulation.settle();
    assert_eq!(simulation.children, children_before);
    assert_eq!(simulation.active_config, 0);
    assert!(simulation.answers[0].as_ref().unwrap_err().to_string().contains("nothing has changed"));
}

#[test]
fn an_upgrade_is_answered_by_the_new_binary_and_replaces_every_child() {
    let mut simulation = Simulation::running();
    let groups_before: Vec<GroupId> = simulation.groups.keys().copied().collect();
    simulation.apply(Input::Upgrade);
    simulation.settle();
    assert_eq!(simulation.answers, [Ok("upgraded to 2".into())]);
    assert_eq!(simulation.children.len(), 4);
    assert!(groups_before.iter().all(|id| !simulation.groups.contains_key(id)));
}

#[test]
fn a_keeper_that_is_ready_late_does_not_hide_why_its_worker_has_failed() {
    let now = Instant::now();
    let mut rollouts = Rollouts::new("1".into(), TIMEOUTS, now);
    // This passes an event in, and returns the children that are spawned as a result.
    let mut send = |event| {
        rollouts.handle(event, now);
        let mut spawned = Vec::new();
        while let Some(action) = rollouts.next_action() {
            if let Action::Spawn { child, .. } = action {
                spawned.push(child);
            }
        }
        spawned
    };
    send(Event::Tick);
    let pool = PreparedPool { pool: tenant(), size: 2, has_keeper: true, is_unchanged: false };
    let spawned = send(Event::Prepared(Ok(vec![pool])));
    let worker = spawned[0];
    let keeper = spawned[1];
    let exit = ChildExit { pid: 1, description: "exited".into(), is_clean: false, is_keeper: false, faults: fault() };
    send(Event::Exited(worker, exit));
    send(Event::Ready(keeper, Faults::default()));
    assert!(rollouts.faults().any(|faults| *faults == fault()));
}
