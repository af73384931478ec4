//! The machine in a simulated world, where everything that it waits for may come at any time, in any order, or fail.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::*;
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, GroupId, PoolId};

const TIMEOUTS: Timeouts = Timeouts { drain: Duration::from_secs(60), shutdown: Duration::from_secs(10) };
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
enum Happening {
    /// With whether the configuration has changed.
    Reload(bool),
    Upgrade,
    Stop,
    Swap(usize),
    Crash(usize),
    Terminate(usize),
    /// One of the things that are owed comes; with whether it went well.
    Outcome(usize, bool),
    Wait(u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Owed {
    Prepared,
    Committed,
    Probed,
    Executed,
    Ready(ChildId),
    Barrier(ChildId, crate::ids::Generation),
    Exit(ChildId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Life {
    Starting,
    Ready,
    Serving,
    Leaving,
}

/// What a group was started with.
#[derive(Clone, Debug)]
struct Made {
    pool: PoolId,
    configuration: u32,
    /// How often its pool's root had been swapped.
    tree: u32,
    is_inherited: bool,
}

struct World {
    rollouts: Rollouts,
    now: Instant,
    owed: Vec<Owed>,
    groups: BTreeMap<GroupId, Made>,
    children: BTreeMap<ChildId, (GroupId, Life)>,
    on_disk: u32,
    prepared: Option<u32>,
    active_plan: u32,
    trees: BTreeMap<PoolId, u32>,
    /// Each with the configuration that was on disk when it called, unless it asked for a stop.
    callers: BTreeMap<CallerId, Option<u32>>,
    last_caller: u64,
    answers: Vec<Result<String, Faults>>,
    has_exited: bool,
}

fn pools() -> [(PoolId, usize); 3] {
    [(PoolId::Router, 1), (PoolId::Main, 2), (PoolId::Tenant("red".into()), 1)]
}

fn fault() -> Faults {
    "it went wrong".to_owned().into()
}

impl World {
    fn running() -> Self {
        let now = Instant::now();
        let mut world = Self {
            rollouts: Rollouts::new("1".into(), TIMEOUTS, now),
            now,
            owed: Vec::new(),
            groups: BTreeMap::new(),
            children: BTreeMap::new(),
            on_disk: 0,
            prepared: None,
            active_plan: 0,
            trees: BTreeMap::new(),
            callers: BTreeMap::new(),
            last_caller: 0,
            answers: Vec::new(),
            has_exited: false,
        };
        world.settle();
        world
    }

    fn call(&mut self, expects: Option<u32>) -> Option<CallerId> {
        self.last_caller += 1;
        self.callers.insert(CallerId(self.last_caller), expects);
        Some(CallerId(self.last_caller))
    }

    fn child(&self, choice: usize) -> Option<ChildId> {
        self.children.keys().nth(choice.checked_rem(self.children.len())?).copied()
    }

    fn let_happen(&mut self, happening: Happening) {
        let event = match happening {
            _ if self.has_exited => return,
            // An exec does not return to the loop until it has failed.
            Happening::Outcome(_, is_good) if self.owed.contains(&Owed::Executed) => {
                return self.deliver(Owed::Executed, is_good);
            }
            _ if self.owed.contains(&Owed::Executed) => return,
            Happening::Reload(has_changed) => {
                self.on_disk += u32::from(has_changed);
                Event::Reload(self.call(Some(self.on_disk)))
            }
            Happening::Upgrade => Event::Upgrade(self.call(Some(self.on_disk))),
            Happening::Stop => Event::Stop(self.call(None)),
            Happening::Swap(choice) => {
                let pool = pools()[1 + choice % 2].0.clone();
                *self.trees.entry(pool.clone()).or_default() += 1;
                Event::Swapped(pool)
            }
            Happening::Crash(choice) => return self.child(choice).into_iter().for_each(|child| self.die(child, false)),
            Happening::Terminate(choice) => self.child(choice).map_or(Event::Tick, Event::Terminated),
            Happening::Outcome(_, _) if self.owed.is_empty() => Event::AllSent,
            Happening::Outcome(choice, is_good) => return self.deliver(self.owed[choice % self.owed.len()], is_good),
            Happening::Wait(ticks) => return (0..ticks).for_each(|_| self.tick()),
        };
        self.tell(event);
    }

    fn tick(&mut self) {
        self.now += TICK;
        // As the loop does, but for good, so that whatever still needs a tick never happens.
        if self.rollouts.is_at_rest() {
            return;
        }
        for child in self.children.keys().copied().collect::<Vec<_>>() {
            self.tell(Event::Heartbeat(child));
        }
        self.tell(Event::Tick);
    }

    fn deliver(&mut self, owed: Owed, is_good: bool) {
        self.owed.retain(|other| *other != owed);
        let outcome = if is_good { Ok(()) } else { Err(fault()) };
        let event = match owed {
            Owed::Prepared => {
                self.prepared = is_good.then_some(self.on_disk);
                let is_current = |pool: &PoolId| {
                    let serving = self.rollouts.supervisor().serving_group(pool);
                    serving.is_some_and(|id| {
                        !self.groups[&id].is_inherited && self.groups[&id].configuration == self.on_disk
                    })
                };
                let all = pools().map(|(pool, size)| Prepared {
                    is_unchanged: is_current(&pool),
                    has_keeper: false,
                    pool,
                    size,
                });
                Event::Prepared(outcome.map(|()| all.into()))
            }
            Owed::Committed => Event::Committed(TIMEOUTS, Faults::default()),
            Owed::Probed => Event::Probed(outcome),
            Owed::Executed if is_good => return self.become_new_binary(),
            Owed::Executed => Event::NotExecuted(fault()),
            Owed::Ready(child) if is_good => {
                self.children.entry(child).and_modify(|(_, life)| *life = Life::Ready);
                Event::Ready(child, Faults::default())
            }
            Owed::Ready(child) | Owed::Exit(child) => return self.die(child, is_good),
            Owed::Barrier(child, generation) => Event::PassedBarrier(child, generation),
        };
        self.tell(event);
    }

    /// Every caller that still waits has been handed over: see `Action::Execute` below.
    fn become_new_binary(&mut self) {
        let mut new = Rollouts::new("2".into(), TIMEOUTS, self.now);
        new.take_over(self.rollouts.last_ids(), self.callers.keys().copied().collect(), None);
        self.owed.clear();
        for (old, (group, life)) in std::mem::take(&mut self.children) {
            let drain_left = self.rollouts.supervisor().drain_left(old, self.now);
            if life == Life::Serving || drain_left.is_some() {
                let child =
                    new.inherit(group, &self.groups[&group].pool, Default::default(), false, drain_left, self.now);
                self.children.insert(child, (group, life));
                self.owed.extend(drain_left.map(|_| Owed::Exit(child)));
            }
        }
        self.groups.retain(|id, _| self.children.values().any(|(group, _)| group == id));
        self.groups.values_mut().for_each(|made| made.is_inherited = true);
        self.rollouts = new;
        self.tell(Event::Tick);
    }

    fn die(&mut self, child: ChildId, is_clean: bool) {
        self.children.remove(&child);
        self.owed
            .retain(|owed| !matches!(owed, Owed::Ready(of) | Owed::Exit(of) | Owed::Barrier(of, _) if *of == child));
        self.tell(Event::Died(child, ChildExit { is_clean, ..ChildExit::default() }));
    }

    fn tell(&mut self, event: Event) {
        if !self.has_exited {
            self.rollouts.handle(event, self.now);
            while let Some(action) = self.rollouts.next_action() {
                self.perform(action);
            }
        }
    }

    fn perform(&mut self, action: Action) {
        assert!(!self.has_exited, "{action:?} after the exit");
        match action {
            Action::Prepare | Action::Probe => {
                let is_busy =
                    self.owed.iter().any(|owed| matches!(owed, Owed::Prepared | Owed::Committed | Owed::Probed));
                assert!(!is_busy && self.prepared.is_none(), "two at once");
                self.owed.push(if action == Action::Prepare { Owed::Prepared } else { Owed::Probed });
            }
            Action::Commit => {
                self.active_plan = self.prepared.take().expect("something prepared");
                self.owed.push(Owed::Committed);
            }
            Action::Discard => self.prepared = None,
            Action::CancelProbe => self.owed.retain(|owed| *owed != Owed::Probed),
            Action::Execute { callers, next_upgrade } => {
                let handed_over: BTreeSet<&CallerId> = callers.iter().chain(next_upgrade.iter().flatten()).collect();
                assert_eq!(handed_over, self.callers.keys().collect());
                self.owed.push(Owed::Executed);
            }
            Action::Create { id, pool, like, .. } => {
                let configuration =
                    like.map_or_else(|| self.prepared.unwrap(), |like| self.groups[&like].configuration);
                let tree = self.trees.get(&pool).copied().unwrap_or(0);
                assert!(self.groups.insert(id, Made { pool, configuration, tree, is_inherited: false }).is_none());
            }
            Action::Spawn(child, group, _) => {
                assert!(self.groups.contains_key(&group));
                self.children.insert(child, (group, Life::Starting));
                self.owed.push(Owed::Ready(child));
            }
            Action::Activate(child) => {
                let (_, life) = self.children.get_mut(&child).unwrap();
                assert_eq!(std::mem::replace(life, Life::Serving), Life::Ready);
            }
            Action::Drain(child, _) | Action::Quit(child) | Action::Kill(child, _) => {
                self.children.get_mut(&child).unwrap().1 = Life::Leaving;
                self.owed.retain(|owed| *owed != Owed::Ready(child));
                self.owed.push(Owed::Exit(child));
            }
            Action::Barrier(child, generation) => self.owed.push(Owed::Barrier(child, generation)),
            Action::Release(group) => {
                assert!(self.groups.remove(&group).is_some() && self.children.values().all(|(of, _)| *of != group));
            }
            Action::Answer(callers, outcome) => {
                for caller in callers {
                    let expected = self.callers.remove(&caller).expect("one answer").expect("no stop");
                    assert!(outcome.is_err() || self.active_plan >= expected, "success for an older configuration");
                    self.answers.push(outcome.clone());
                }
            }
            Action::Exit(callers, _) => {
                callers.iter().for_each(|caller| assert_eq!(self.callers.remove(caller), Some(None)));
                assert!(self.children.is_empty() && self.prepared.is_none());
                self.has_exited = true;
            }
            Action::Retire(_) | Action::Reroute | Action::Health(_) | Action::Report(_) | Action::CloseListeners => {}
        }
    }

    /// From here on everything goes well.
    fn settle(&mut self) {
        for _ in 0..150 {
            self.let_happen(Happening::Outcome(0, true));
            while !self.owed.is_empty() && !self.has_exited {
                self.let_happen(Happening::Outcome(0, true));
            }
            self.tick();
        }
    }

    fn serving(&self, pool: &PoolId) -> Vec<&Made> {
        let serving = self.children.values().filter(|(_, life)| *life == Life::Serving);
        serving.map(|(group, _)| &self.groups[group]).filter(|made| made.pool == *pool).collect()
    }
}

fn happening() -> impl Strategy<Value = Happening> {
    prop_oneof![
        6 => any::<bool>().prop_map(Happening::Reload),
        3 => Just(Happening::Upgrade),
        6 => any::<usize>().prop_map(Happening::Swap),
        3 => any::<usize>().prop_map(Happening::Crash),
        1 => any::<usize>().prop_map(Happening::Terminate),
        60 => (any::<usize>(), prop::bool::weighted(0.93)).prop_map(|(which, is_good)| Happening::Outcome(which, is_good)),
        10 => (1..30u32).prop_map(Happening::Wait),
    ]
}

proptest! {
    #![proptest_config(taberna_ipc::seeded())]

    #[test]
    fn whatever_happens_each_caller_is_answered_and_each_pool_ends_up_current(
        happenings in prop::collection::vec(happening(), 0..150),
    ) {
        let mut world = World::running();
        happenings.into_iter().for_each(|happening| world.let_happen(happening));
        world.settle();
        prop_assert!(world.callers.is_empty(), "{:?}", world.callers);
        if !world.has_exited {
            prop_assert_eq!((world.rollouts.state(), world.prepared, world.groups.len()), ("running", None, 3));
            prop_assert!(world.rollouts.is_at_rest());
            for (pool, size) in pools() {
                let current = (world.active_plan, world.trees.get(&pool).copied().unwrap_or(0));
                let serving: Vec<_> = world.serving(&pool).iter().map(|made| (made.configuration, made.tree)).collect();
                prop_assert_eq!(serving, vec![current; size], "{}", pool);
            }
        }
    }

    #[test]
    fn a_stop_at_any_moment_answers_everyone_and_leaves_nothing(
        before in prop::collection::vec(happening(), 0..80),
        after in prop::collection::vec(happening(), 0..20),
    ) {
        let mut world = World::running();
        before.into_iter().for_each(|happening| world.let_happen(happening));
        if world.owed.contains(&Owed::Executed) {
            world.deliver(Owed::Executed, true);
        }
        [Happening::Stop].into_iter().chain(after).for_each(|happening| world.let_happen(happening));
        world.settle();
        prop_assert!(world.has_exited && world.callers.is_empty() && world.groups.is_empty());
    }
}

#[test]
fn a_reload_whose_worker_dies_changes_nothing() {
    let mut world = World::running();
    let before = world.children.clone();
    for happening in [Happening::Reload(true), Happening::Outcome(0, true), Happening::Outcome(1, false)] {
        world.let_happen(happening);
    }
    world.settle();
    assert_eq!((&world.children, world.active_plan), (&before, 0));
    assert!(world.answers[0].as_ref().unwrap_err().to_string().contains("nothing has changed"));
}

#[test]
fn an_upgrade_is_answered_by_the_new_binary_and_replaces_every_child() {
    let mut world = World::running();
    let before: Vec<GroupId> = world.groups.keys().copied().collect();
    world.let_happen(Happening::Upgrade);
    world.settle();
    assert_eq!(world.answers, [Ok("upgraded to 2".into())]);
    assert!(world.children.len() == 4 && before.iter().all(|id| !world.groups.contains_key(id)));
}

#[test]
fn a_keeper_that_is_ready_late_does_not_hide_why_its_worker_has_failed() {
    let now = Instant::now();
    let mut rollouts = Rollouts::new("1".into(), TIMEOUTS, now);
    let mut tell = |event| {
        rollouts.handle(event, now);
        let actions = std::iter::from_fn(|| rollouts.next_action());
        actions.filter_map(|action| if let Action::Spawn(child, ..) = action { Some(child) } else { None }).collect()
    };
    tell(Event::Tick);
    let red = Prepared { pool: PoolId::Tenant("red".into()), size: 2, has_keeper: true, is_unchanged: false };
    let spawned: Vec<ChildId> = tell(Event::Prepared(Ok(vec![red])));
    let death = ChildExit { pid: 1, how: "exited".into(), is_clean: false, is_keeper: false, faults: fault() };
    tell(Event::Died(spawned[0], death));
    tell(Event::Ready(spawned[1], Faults::default()));
    assert!(rollouts.faults().any(|faults| *faults == fault()));
}
