//! Tests of the supervisor with a simulated clock. Children get the ids 1, 2, 3 and so on, in the order of their
//! spawns.

use proptest::prelude::*;

use super::Action::*;
use super::generations::MAX_DRAINING_GROUPS;
use super::*;
use crate::ids::{Generation, PoolId};

const GRACE: Duration = Duration::from_secs(5);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_DRAIN_WAIT: Duration = Duration::from_secs(5);

/// A supervisor and its clock. Each method that gives the supervisor an input returns the resulting actions.
struct Fixture {
    supervisor: Supervisor,
    now: Instant,
    generations_started: u64,
}

/// Whether the children send heartbeats while time passes.
#[derive(Clone, Copy, PartialEq)]
enum Heartbeats {
    Sent,
    Missing,
}

impl Fixture {
    fn new() -> Self {
        let now = Instant::now();
        Self { supervisor: Supervisor::new(DRAIN_TIMEOUT, now), now, generations_started: 0 }
    }

    /// Returns a fixture in which child 1 of group 10 serves.
    fn with_serving_worker() -> Self {
        let mut fixture = Self::new();
        fixture.start(&[PoolId::Main], Duration::ZERO);
        fixture.ready(1);
        fixture
    }

    /// Starts a generation that has one child for each pool, and that replaces all serving groups.
    ///
    /// The groups of generation N get the ids 10 * N, 10 * N + 1 and so on.
    fn start(&mut self, pools: &[PoolId], max_drain_wait: Duration) -> Vec<Action> {
        self.generations_started += 1;
        let group_ids = (10 * self.generations_started..).map(GroupId);
        let new_groups =
            group_ids.zip(pools).map(|(id, pool)| NewGroup { id, pool: pool.clone(), size: 1, has_keeper: false });
        let generation = NewGeneration {
            number: Generation(self.generations_started),
            new_groups: new_groups.collect(),
            replaced_groups: self.supervisor.serving_groups().map(|(_, id)| id).collect(),
            grace: GRACE,
            drain_wait_deadline: self.now + max_drain_wait,
        };
        self.supervisor.start_generation(generation, self.now);
        self.take_actions()
    }

    fn ready(&mut self, child: u64) -> Vec<Action> {
        self.supervisor.on_ready(ChildId(child), self.now);
        self.take_actions()
    }

    fn exit(&mut self, child: u64) -> Vec<Action> {
        self.supervisor.on_exit(ChildId(child), self.now);
        self.take_actions()
    }

    /// Ticks until there are actions. Returns how many milliseconds that took, and the actions.
    fn wait(&mut self, heartbeats: Heartbeats) -> (u64, Vec<Action>) {
        for elapsed_millis in (10..200_000).step_by(10) {
            self.now += Duration::from_millis(10);
            if heartbeats == Heartbeats::Sent {
                for child in self.all_children() {
                    self.supervisor.on_heartbeat(child, self.now);
                }
            }
            self.supervisor.tick(self.now);
            if !self.supervisor.actions.is_empty() {
                return (elapsed_millis, self.take_actions());
            }
        }
        panic!("nothing happened");
    }

    fn all_children(&self) -> Vec<ChildId> {
        self.supervisor.children_where(|_| true)
    }

    fn take_actions(&mut self) -> Vec<Action> {
        self.supervisor.actions.drain(..).collect()
    }
}

fn tenant() -> PoolId {
    PoolId::Tenant("blue".into())
}

#[test]
fn old_children_drain_only_once_all_new_ones_are_ready() {
    let mut fixture = Fixture::with_serving_worker();
    fixture.start(&[PoolId::Router, PoolId::Main], Duration::ZERO);
    assert_eq!(fixture.ready(3), []);
    let switch = [
        Switch(Generation(2)),
        Activate(ChildId(2)),
        Activate(ChildId(3)),
        FreeSpawnResources(GroupId(10)),
        Drain { child: ChildId(1), grace: GRACE },
    ];
    assert_eq!(fixture.ready(2), switch);
    assert_eq!(fixture.wait(Heartbeats::Sent), (60_000, vec![Quit(ChildId(1))]));
    let (waited_millis, actions) = fixture.wait(Heartbeats::Sent);
    assert_eq!(waited_millis, 2000);
    assert!(matches!(actions[..], [Kill { child: ChildId(1), .. }]));
    assert_eq!(fixture.exit(1), [RemoveGroup(GroupId(10))]);
}

#[test]
fn a_generation_that_fails_leaves_the_old_children_serving() {
    let mut fixture = Fixture::with_serving_worker();
    fixture.start(&[PoolId::Router, PoolId::Main], Duration::ZERO);
    fixture.ready(2);
    let actions = fixture.exit(3);
    assert!(actions.contains(&Abandon(Generation(2))) && actions.contains(&Quit(ChildId(2))), "{actions:?}");
    assert_eq!(fixture.supervisor.serving_groups().collect::<Vec<_>>(), [(&PoolId::Main, GroupId(10))]);
    assert_eq!(fixture.supervisor.phase(ChildId(1)), Some(Phase::Serving));
}

#[test]
fn a_tenant_that_fails_goes_down_alone_and_is_retried_with_backoff() {
    let mut fixture = Fixture::new();
    fixture.start(&[PoolId::Router, tenant()], Duration::ZERO);
    fixture.exit(2);
    let respawn = Spawn { child: ChildId(3), group: GroupId(11), index: 0 };
    assert_eq!(fixture.ready(1), [Switch(Generation(1)), Activate(ChildId(1)), respawn]);
    assert!(fixture.supervisor.is_down(GroupId(11), 0));
    let mut delays = Vec::new();
    for child in 3..13 {
        fixture.exit(child);
        let (waited_millis, _) = fixture.wait(Heartbeats::Sent);
        delays.push(waited_millis);
    }
    assert_eq!(delays, [50, 150, 350, 750, 1550, 3150, 6350, 10_000, 10_000, 10_000]);
    assert_eq!(fixture.ready(13), [Reroute, Activate(ChildId(13))]);
}

#[test]
fn a_tenant_that_stalls_delays_a_generation_for_two_seconds_at_most() {
    let mut fixture = Fixture::new();
    fixture.start(&[PoolId::Router, tenant()], Duration::ZERO);
    fixture.ready(1);
    assert_eq!(fixture.wait(Heartbeats::Missing), (2000, vec![Switch(Generation(1)), Activate(ChildId(1))]));
    assert_eq!(fixture.ready(2), [Activate(ChildId(2))]);
}

#[test]
fn a_crashed_child_is_respawned_within_half_a_second_however_often_it_crashes() {
    let mut fixture = Fixture::with_serving_worker();
    assert_eq!(fixture.exit(1), [Spawn { child: ChildId(2), group: GroupId(10), index: 0 }]);
    for child in 2..40 {
        assert_eq!(fixture.ready(child), [Activate(ChildId(child))]);
        fixture.exit(child);
        let (waited_millis, _) = fixture.wait(Heartbeats::Sent);
        assert!(waited_millis <= 500);
    }
}

#[test]
fn a_silent_child_is_killed_unless_the_master_was_suspended_too() {
    let mut fixture = Fixture::with_serving_worker();
    fixture.now += Duration::from_secs(3600);
    assert_eq!(fixture.wait(Heartbeats::Missing), (10_010, vec![Kill { child: ChildId(1), reason: "it hangs" }]));
}

#[test]
fn a_generation_waits_while_too_many_groups_drain_and_then_ends_the_oldest() {
    let mut fixture = Fixture::with_serving_worker();
    for child in 2..2 + MAX_DRAINING_GROUPS as u64 {
        fixture.start(&[PoolId::Main], MAX_DRAIN_WAIT);
        assert!(!fixture.ready(child).contains(&Quit(ChildId(1))));
    }
    assert_eq!(fixture.start(&[PoolId::Main], MAX_DRAIN_WAIT), []);
    let (waited_millis, actions) = fixture.wait(Heartbeats::Sent);
    let [Spawn { child, .. }] = actions[..] else { panic!("{actions:?}") };
    assert_eq!(waited_millis, 5000);
    assert_eq!(fixture.ready(child.0).last(), Some(&Quit(ChildId(1))));
}

#[test]
fn a_stop_abandons_a_starting_generation_and_shortens_earlier_drains() {
    let mut fixture = Fixture::with_serving_worker();
    fixture.start(&[PoolId::Main], Duration::ZERO);
    fixture.ready(2);
    fixture.start(&[PoolId::Main], Duration::ZERO);
    fixture.supervisor.stop(Duration::from_secs(1), fixture.now);
    assert_eq!(fixture.take_actions()[0], Abandon(Generation(3)));
    assert_eq!(fixture.ready(3), []);
    assert_eq!(fixture.wait(Heartbeats::Sent), (1000, vec![Quit(ChildId(1)), Quit(ChildId(2))]));
    for child in [1, 2, 3] {
        fixture.exit(child);
    }
    assert!(fixture.supervisor.is_empty());
}

/// The kinds of event in the property test. Every other number stands for a child that becomes ready.
const START_GENERATION: u8 = 0;
const EXIT_CHILD: u8 = 1;
const PASS_TIME: u8 = 2;

proptest! {
    #![proptest_config(crate::seeded_config())]

    #[test]
    fn in_any_order_of_events_one_group_serves_and_all_are_released(
        events in prop::collection::vec((0..8_u8, any::<prop::sample::Index>()), 0..80),
    ) {
        let mut fixture = Fixture::with_serving_worker();
        let mut all_actions = Vec::new();
        for (kind, child_choice) in events {
            let children = fixture.all_children();
            let child = if children.is_empty() { 0 } else { child_choice.get(&children).0 };
            let actions = match kind {
                START_GENERATION if fixture.supervisor.starting_generations.is_empty() => {
                    fixture.start(&[PoolId::Main, tenant()], MAX_DRAIN_WAIT)
                }
                EXIT_CHILD => fixture.exit(child),
                PASS_TIME => {
                    fixture.now += Duration::from_secs(2);
                    fixture.supervisor.tick(fixture.now);
                    fixture.take_actions()
                }
                _ => fixture.ready(child),
            };
            all_actions.extend(actions);
            let main_groups = fixture.supervisor.serving_groups().filter(|(pool, _)| **pool == PoolId::Main);
            prop_assert_eq!(main_groups.count(), 1);
        }
        fixture.supervisor.stop(Duration::from_secs(5), fixture.now);
        all_actions.extend(fixture.take_actions());
        for child in fixture.all_children() {
            all_actions.extend(fixture.exit(child.0));
        }
        prop_assert!(fixture.supervisor.is_empty());
        let count = |predicate: fn(&Action) -> bool| {
            all_actions.iter().filter(|action| predicate(action)).count() as u64
        };
        prop_assert_eq!(count(|action| matches!(action, Switch(_) | Abandon(_))), fixture.generations_started - 1);
        prop_assert_eq!(count(|action| matches!(action, RemoveGroup(_))), 2 * fixture.generations_started - 1);
    }
}
