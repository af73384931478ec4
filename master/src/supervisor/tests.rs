use proptest::prelude::*;

use super::Action::*;
use super::*;

const GRACE: Duration = Duration::from_secs(5);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);

struct Rig {
    supervisor: Supervisor,
    now: Instant,
    started: u64,
}

impl Rig {
    fn new() -> Self {
        let now = Instant::now();
        Self { supervisor: Supervisor::new(DRAIN_TIMEOUT, now), now, started: 0 }
    }

    /// With one serving worker: child 1 of group 10.
    fn serving() -> Self {
        let mut rig = Self::new();
        rig.start(&[PoolId::Main], Duration::ZERO);
        rig.ready(1);
        rig
    }

    /// Generation N has the groups 10 N, 10 N + 1 and so on, and replaces all that serve.
    fn start(&mut self, pools: &[PoolId], patience: Duration) -> Vec<Action> {
        self.started += 1;
        let new = (10 * self.started..)
            .zip(pools)
            .map(|(id, pool)| NewGroup { id: GroupId(id), pool: pool.clone(), size: 1, has_keeper: false })
            .collect();
        let replaced = self.supervisor.serving().map(|serving| serving.1).collect();
        let generation = NewGeneration {
            number: Generation(self.started),
            new,
            replaced,
            grace: GRACE,
            patient_until: self.now + patience,
        };
        self.supervisor.start(generation, self.now);
        self.actions()
    }

    fn ready(&mut self, child: u64) -> Vec<Action> {
        self.supervisor.ready(ChildId(child), self.now);
        self.actions()
    }

    fn exit(&mut self, child: u64) -> Vec<Action> {
        self.supervisor.exited(ChildId(child), self.now);
        self.actions()
    }

    /// Ticks until something happens, and says after how many milliseconds.
    fn wait(&mut self, heartbeats: bool) -> (u64, Vec<Action>) {
        for millis in (10..200_000).step_by(10) {
            self.now += Duration::from_millis(10);
            self.supervisor
                .children_where(|_| heartbeats)
                .into_iter()
                .for_each(|id| self.supervisor.heard(id, self.now));
            self.supervisor.tick(self.now);
            if !self.supervisor.actions.is_empty() {
                return (millis, self.actions());
            }
        }
        panic!("nothing happened");
    }

    fn actions(&mut self) -> Vec<Action> {
        self.supervisor.actions.drain(..).collect()
    }
}

fn tenant() -> PoolId {
    PoolId::Tenant("blue".into())
}

#[test]
fn old_children_drain_only_once_all_new_ones_are_ready() {
    let mut rig = Rig::serving();
    rig.start(&[PoolId::Router, PoolId::Main], Duration::ZERO);
    assert_eq!(rig.ready(3), []);
    let switch = [
        Switch(Generation(2)),
        Activate(ChildId(2)),
        Activate(ChildId(3)),
        Retire(GroupId(10)),
        Drain(ChildId(1), GRACE),
    ];
    assert_eq!(rig.ready(2), switch);
    assert_eq!(rig.wait(true), (60_000, vec![Quit(ChildId(1))]));
    assert!(matches!(rig.wait(true), (2000, actions) if matches!(actions[..], [Kill(ChildId(1), _)])));
    assert_eq!(rig.exit(1), [Release(GroupId(10))]);
}

#[test]
fn a_generation_that_fails_leaves_the_old_children_serving() {
    let mut rig = Rig::serving();
    rig.start(&[PoolId::Router, PoolId::Main], Duration::ZERO);
    rig.ready(2);
    let actions = rig.exit(3);
    assert!(actions.contains(&Abandon(Generation(2))) && actions.contains(&Quit(ChildId(2))), "{actions:?}");
    assert_eq!(rig.supervisor.serving().collect::<Vec<_>>(), [(&PoolId::Main, GroupId(10))]);
    assert_eq!(rig.supervisor.phase(ChildId(1)), Some(Phase::Serving));
}

#[test]
fn a_tenant_that_fails_goes_down_alone_and_is_tried_ever_more_rarely() {
    let mut rig = Rig::new();
    rig.start(&[PoolId::Router, tenant()], Duration::ZERO);
    rig.exit(2);
    assert_eq!(rig.ready(1), [Switch(Generation(1)), Activate(ChildId(1)), Spawn(ChildId(3), GroupId(11), 0)]);
    assert!(rig.supervisor.is_down(GroupId(11), 0));
    let delays: Vec<u64> = (3..13).map(|child| (rig.exit(child), rig.wait(true).0).1).collect();
    assert_eq!(delays, [50, 150, 350, 750, 1550, 3150, 6350, 10_000, 10_000, 10_000]);
    assert_eq!(rig.ready(13), [Reroute, Activate(ChildId(13))]);
}

#[test]
fn a_tenant_that_stalls_holds_a_generation_up_for_two_seconds_at_most() {
    let mut rig = Rig::new();
    rig.start(&[PoolId::Router, tenant()], Duration::ZERO);
    rig.ready(1);
    assert_eq!(rig.wait(false), (2000, vec![Switch(Generation(1)), Activate(ChildId(1))]));
    assert_eq!(rig.ready(2), [Activate(ChildId(2))]);
}

#[test]
fn a_crash_is_made_good_within_half_a_second_however_often_it_happens() {
    let mut rig = Rig::serving();
    assert_eq!(rig.exit(1), [Spawn(ChildId(2), GroupId(10), 0)]);
    for child in 2..40 {
        assert_eq!(rig.ready(child), [Activate(ChildId(child))]);
        rig.exit(child);
        assert!(rig.wait(true).0 <= 500);
    }
}

#[test]
fn a_silent_child_is_killed_unless_the_master_was_stopped_too() {
    let mut rig = Rig::serving();
    rig.now += Duration::from_secs(3600);
    assert_eq!(rig.wait(false), (10_010, vec![Kill(ChildId(1), "it hangs")]));
}

#[test]
fn a_generation_waits_for_room_among_the_draining_and_then_makes_it() {
    let mut rig = Rig::serving();
    for child in 2..2 + MAX_DRAINING as u64 {
        rig.start(&[PoolId::Main], GRACE);
        assert!(!rig.ready(child).contains(&Quit(ChildId(1))));
    }
    assert_eq!(rig.start(&[PoolId::Main], GRACE), []);
    let (waited, actions) = rig.wait(true);
    let [Spawn(child, ..)] = actions[..] else { panic!("{actions:?}") };
    assert_eq!((waited, rig.ready(child.0).last()), (5000, Some(&Quit(ChildId(1)))));
}

#[test]
fn a_stop_in_mid_start_abandons_it_and_shortens_earlier_drains() {
    let mut rig = Rig::serving();
    rig.start(&[PoolId::Main], Duration::ZERO);
    rig.ready(2);
    rig.start(&[PoolId::Main], Duration::ZERO);
    rig.supervisor.stop(Duration::from_secs(1), rig.now);
    assert_eq!(rig.actions()[0], Abandon(Generation(3)));
    assert_eq!(rig.ready(3), []);
    assert_eq!(rig.wait(true), (1000, vec![Quit(ChildId(1)), Quit(ChildId(2))]));
    [1, 2, 3].into_iter().for_each(|child| drop(rig.exit(child)));
    assert!(rig.supervisor.is_empty());
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn in_any_order_of_events_one_group_serves_and_all_are_released(events in prop::collection::vec((0..8_u8, any::<prop::sample::Index>()), 0..80)) {
        let mut rig = Rig::serving();
        let mut log = Vec::new();
        for (event, pick) in events {
            let children = rig.supervisor.children_where(|_| true);
            let child = if children.is_empty() { 0 } else { pick.get(&children).0 };
            log.extend(match event {
                0 if rig.supervisor.starting.is_empty() => rig.start(&[PoolId::Main, tenant()], GRACE),
                1 => rig.exit(child),
                2 => {
                    rig.now += Duration::from_secs(2);
                    rig.supervisor.tick(rig.now);
                    rig.actions()
                }
                _ => rig.ready(child),
            });
            prop_assert_eq!(rig.supervisor.serving().filter(|serving| *serving.0 == PoolId::Main).count(), 1);
        }
        rig.supervisor.stop(GRACE, rig.now);
        log.extend(rig.actions());
        for child in rig.supervisor.children_where(|_| true) {
            log.extend(rig.exit(child.0));
        }
        prop_assert!(rig.supervisor.is_empty());
        let count = |test: fn(&Action) -> bool| log.iter().filter(|action| test(action)).count() as u64;
        prop_assert_eq!(count(|action| matches!(action, Switch(_) | Abandon(_))), rig.started - 1);
        prop_assert_eq!(count(|action| matches!(action, Release(_))), 2 * rig.started - 1);
    }
}
