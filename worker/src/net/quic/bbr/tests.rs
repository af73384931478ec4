//! What the controller does on simulated links. A seed decides the jitter, the random loss and the wall clock.

use proptest::prelude::*;

use super::simulation::{Cubic, Flow, Link, MTU, Policer, Trace, megabits, run};
use super::*;

const SEEDS_PER_CASE: usize = 5;

/// Yields each case several times, and each time with a new seed.
fn seeded_cases<T: Clone>(cases: impl IntoIterator<Item = T>) -> impl Iterator<Item = (u64, T)> {
    (0..).zip(cases.into_iter().flat_map(|case| std::iter::repeat_n(case, SEEDS_PER_CASE)))
}

fn run_alone(links: &[Link], duration: f64, seed: u64) -> Trace {
    run(links, vec![Flow::bbr(0.0, seed)], duration, seed)
}

/// Runs four of our flows, each of which starts `gap` seconds later than the one before.
fn run_four(link: Link, gap: f64, duration: f64, seed: u64) -> Trace {
    run(&[link], (0..4).map(|index| Flow::bbr(gap * f64::from(index), seed)).collect(), duration, seed)
}

#[test]
fn it_regains_the_link_within_three_seconds_of_a_rise_in_the_rtt() {
    let cases = [
        (Link::new(8.0, 20, 200), 0.22),
        (Link::new(8.0, 20, 60), 0.22),
        (Link::new(8.0, 30, 400), 0.15),
        (Link::new(4.0, 20, 200), 0.22),
        (Link::new(4.0, 40, 200), 0.25),
        (Link { loss: 0.01, ..Link::new(8.0, 20, 200) }, 0.22),
    ];
    for (seed, (link, rtt)) in seeded_cases(cases) {
        let trace = run_alone(&[link, Link { from: 3.0, rtt, ..link }], 12.0, seed);
        let best = [4.5, 5.0, 5.5].map(|from| trace.rate(0, from..from + 0.5)).into_iter().fold(0.0, f64::max);
        assert!(best > 0.8 * link.rate, "{best} on {link:?}");
        let later = trace.rate(0, 6.0..12.0);
        assert!(later > 0.8 * link.rate, "{later} on {link:?}");
    }
}

#[test]
fn a_policer_drops_under_five_percent() {
    let cases =
        [(4.0, 30, 100e3), (4.0, 20, 100e3), (4.0, 60, 100e3), (4.0, 100, 50e3), (2.0, 50, 30e3), (6.0, 40, 200e3)];
    for (seed, (rate, rtt_millis, bucket_bytes)) in seeded_cases(cases) {
        let policer = Policer { rate: megabits(rate), bucket_bytes };
        let link = Link { policer: Some(policer), ..Link::new(50.0, rtt_millis, 200) };
        let trace = run_alone(&[link], 25.0, seed);
        let loss = trace.loss(0.0..25.0);
        assert!(loss < 0.05, "{loss} on {link:?}");
        let rate = trace.rate(0, 5.0..25.0);
        assert!(rate > 0.85 * policer.rate, "{rate} on {link:?}");
    }
}

#[test]
fn four_flows_in_a_short_queue_lose_under_five_percent() {
    let cases = [(20.0, 30, 16e3), (20.0, 20, 12e3), (15.0, 40, 24e3), (10.0, 60, 16e3)];
    for (seed, (rate, rtt_millis, queue_bytes)) in seeded_cases(cases) {
        let link = Link { queue_bytes, ..Link::new(rate, rtt_millis, 0) };
        let trace = run_four(link, 0.01, 10.0, seed);
        let loss = trace.loss(2.0..10.0);
        assert!(loss < 0.05, "{loss} on {link:?}");
        let rate = trace.total_rate(2.0..10.0);
        assert!(rate > 0.8 * link.rate, "{rate} on {link:?}");
    }
}

#[test]
fn four_flows_do_not_let_a_deep_queue_climb() {
    for (seed, link) in seeded_cases([Link::new(20.0, 30, 2000), Link::new(8.0, 60, 2000), Link::new(6.0, 40, 1000)]) {
        let trace = run_four(link, 0.01, 60.0, seed);
        let early = trace.queue_delay(5.0..20.0);
        let late = trace.queue_delay(45.0..60.0);
        assert!(late < 1.2 * early && late < 2.5 * link.rtt, "{early}, then {late} on {link:?}");
    }
}

#[test]
fn late_joiners_get_their_share_and_the_queue_gets_short_again() {
    for (seed, gap) in seeded_cases([0.7, 1.9, 3.1]) {
        let link = Link::new(8.0, 60, 2000);
        let trace = run_four(link, gap, 45.0, seed);
        let delay = trace.queue_delay(30.0..45.0);
        assert!(delay < 2.5 * link.rtt, "{delay} with a gap of {gap}");
        for flow in 0..4 {
            let share = trace.share(flow, 30.0..45.0);
            assert!(share > 0.15, "{share} for flow {flow} with a gap of {gap}");
        }
    }
}

/// A link, a competitor, and the times at which our flow and the competitor start.
#[derive(Clone)]
struct Competition {
    link: Link,
    competitor: Cubic,
    our_start: f64,
    competitor_start: f64,
}

fn assert_each_gets_a_third(competitions: impl IntoIterator<Item = Competition>) {
    for (seed, Competition { link, competitor, our_start, competitor_start }) in seeded_cases(competitions) {
        let start = our_start.max(competitor_start);
        let flows = vec![Flow::bbr(our_start, seed), Flow::cubic(competitor, competitor_start)];
        let share = run(&[link], flows, start + 30.0, seed).share(0, start..start + 30.0);
        assert!((1.0 / 3.0..2.0 / 3.0).contains(&share), "{share} with seed {seed} on {link:?}");
    }
}

#[test]
fn it_and_cubic_each_get_a_third_in_a_short_queue() {
    assert_each_gets_a_third([
        Competition {
            link: Link::new(20.0, 30, 30),
            competitor: Cubic::with_hystart(),
            our_start: 0.1,
            competitor_start: 0.0,
        },
        Competition {
            link: Link::new(10.0, 30, 40),
            competitor: Cubic::plain(),
            our_start: 3.0,
            competitor_start: 0.0,
        },
        Competition {
            link: Link::new(10.0, 40, 30),
            competitor: Cubic::with_hystart(),
            our_start: 0.0,
            competitor_start: 3.0,
        },
    ]);
}

#[test]
fn it_and_cubic_each_get_a_third_in_a_deep_queue() {
    assert_each_gets_a_third([
        Competition {
            link: Link::new(20.0, 30, 400),
            competitor: Cubic::plain(),
            our_start: 0.1,
            competitor_start: 0.0,
        },
        Competition {
            link: Link::new(10.0, 30, 400),
            competitor: Cubic::with_hystart(),
            our_start: 8.0,
            competitor_start: 0.0,
        },
        Competition {
            link: Link::new(10.0, 40, 300),
            competitor: Cubic::with_hystart(),
            our_start: 0.0,
            competitor_start: 3.0,
        },
    ]);
}

#[test]
fn the_queue_gets_short_again_when_cubic_leaves() {
    let link = Link::new(8.0, 30, 400);
    for (seed, stop) in seeded_cases([10.0, 12.0, 14.0]) {
        let flows = vec![Flow::bbr(0.0, seed), Flow::cubic(Cubic::plain(), 0.0).until(stop)];
        let trace = run(&[link], flows, stop + 10.0, seed);
        let delay = trace.queue_delay(stop + 7.0..stop + 10.0);
        assert!(delay < link.rtt, "{delay} after {stop}");
        let rate = trace.rate(0, stop + 2.0..stop + 10.0);
        assert!(rate > 0.9 * link.rate, "{rate} after {stop}");
    }
}

#[test]
fn it_follows_a_path_that_changes() {
    let cases = [
        // The RTT falls to a tenth.
        (Link::new(8.0, 220, 200), Link::new(8.0, 22, 200)),
        // The rate falls to a tenth, and the queue keeps its bytes.
        (Link::new(20.0, 30, 200), Link::new(2.0, 30, 2000)),
        // The rate rises tenfold, with and without random loss.
        (Link::new(1.0, 50, 2000), Link::new(10.0, 50, 200)),
        (Link { loss: 0.01, ..Link::new(1.0, 50, 2000) }, Link { loss: 0.01, ..Link::new(10.0, 50, 200) }),
        // The client moves to a network that is both slower and longer.
        (Link::new(20.0, 20, 100), Link::new(2.0, 120, 600)),
    ];
    for (seed, (before, after)) in seeded_cases(cases) {
        let trace = run_alone(&[before, Link { from: 4.0, ..after }], 14.0, seed);
        let rate = trace.rate(0, 8.0..14.0);
        assert!(rate > 0.9 * after.rate, "{rate} on {after:?}");
        let delay = trace.queue_delay(10.0..14.0);
        assert!(delay < 1.5 * after.rtt, "{delay} on {after:?}");
        let loss = trace.loss(4.0..14.0);
        assert!(loss < 0.05, "{loss} on {after:?}");
    }
}

#[test]
fn it_regains_the_link_after_an_outage() {
    let link = Link::new(10.0, 50, 200);
    for (seed, length) in seeded_cases([0.02, 0.3, 1.0]) {
        let end = 2.0 + length;
        let trace = run_alone(&[link, Link { from: 2.0, loss: 0.9, ..link }, Link { from: end, ..link }], 8.0, seed);
        let rate = trace.rate(0, 5.0..8.0);
        assert!(rate > 0.9 * link.rate, "{rate} after {length}");
    }
}

#[test]
fn random_loss_does_not_slow_it() {
    let cases = [(50.0, 100, 0.01), (20.0, 100, 0.02), (10.0, 100, 0.01), (10.0, 30, 0.01)];
    for (seed, (rate, rtt_millis, loss)) in seeded_cases(cases) {
        let link = Link { loss, ..Link::new(rate, rtt_millis, 200) };
        let rate = run_alone(&[link], 5.0, seed).rate(0, 0.0..5.0);
        assert!(rate > 0.8 * link.rate, "{rate} on {link:?}");
    }
}

#[test]
fn startup_fills_a_long_fast_link_in_eight_round_trips() {
    let link = Link::new(100.0, 100, 200);
    let rate = run_alone(&[link], 1.0, 0).rate(0, 0.8..1.0);
    assert!(rate > 0.95 * link.rate, "{rate}");
}

#[test]
fn a_pause_or_a_trickle_does_not_slow_the_next_response() {
    const RESPONSE: u64 = 1_000_000;
    let link = Link::new(20.0, 100, 200);
    for (seed, trickles) in seeded_cases([0, 100]) {
        let mut flow = Flow::bbr(0.0, seed).write(0.0, 3 * RESPONSE);
        for index in 0..trickles {
            flow = flow.write(2.0 + 0.1 * f64::from(index), 2 * MTU);
        }
        let trace = run(&[link], vec![flow.write(13.0, RESPONSE)], 14.0, seed);
        // One round trip, and 0.4 s at the link's rate.
        let arrived = 0.6 * trace.rate(0, 13.0..13.6);
        assert!(arrived > 0.99 * RESPONSE as f64, "{arrived} with seed {seed}");
        assert_eq!(trace.loss(13.0..14.0), 0.0);
    }
}

#[test]
fn bursts_of_acks_do_not_slow_it() {
    let loopback = Link { rtt: 50e-6, ..Link::new(100.0, 0, 200) };
    let cases = [(Link::new(10.0, 30, 200), 0.02), (Link::new(10.0, 20, 200), 0.04), (loopback, 0.002)];
    for (seed, (link, ack_interval)) in seeded_cases(cases) {
        let rate = run_alone(&[Link { ack_interval, ..link }], 6.0, seed).rate(0, 1.0..6.0);
        assert!(rate > 0.85 * link.rate, "{rate} on {link:?}");
    }
}

#[test]
fn ecn_marks_lower_the_window_once_in_a_round_trip() {
    let start = Instant::now();
    let mut bbr = Bbr::new(start, MTU as u16);
    bbr.on_congestion_event(start + Duration::from_millis(30), start, false, 0);
    let lowered = bbr.window();
    assert!(lowered < INITIAL_CWND);
    bbr.on_congestion_event(start + Duration::from_millis(31), start, false, 0);
    assert_eq!(bbr.window(), lowered);
    bbr.on_congestion_event(start + Duration::from_millis(70), start + Duration::from_millis(40), false, 0);
    assert!(bbr.window() < lowered);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, ..crate::seeded_config() })]

    #[test]
    fn it_fills_a_link_and_not_its_queue(
        rate in 2.0..16.0,
        rtt_millis in 30_u32..300,
        loss in prop_oneof![Just(0.0), Just(0.01)],
        seed in 0_u64..100,
    ) {
        let link = Link { loss, ..Link::new(rate, rtt_millis, 10_000) };
        let trace = run_alone(&[link], 15.0, seed);
        let used = trace.rate(0, 0.0..15.0) / link.rate;
        let delay = trace.queue_delay(0.0..15.0) / link.rtt;
        prop_assert!(used > 0.8 && delay < 1.2, "{used} {delay}");
    }
}

proptest! {
    #![proptest_config(crate::seeded_config())]

    #[test]
    fn no_pattern_of_acknowledgements_breaks_it(
        events in prop::collection::vec((0_u32..36, 0_u32..36, 0_u64..70_000, 0_u8..20), 0..300),
    ) {
        let mut now = Instant::now() + Duration::from_secs(100);
        let mut bbr = Bbr::with_wall_clock(now, Duration::ZERO, MTU as u16);
        let mut acked = 0;
        for (pause_log2, age_log2, bytes, kind) in events {
            now += Duration::from_nanos((1 << pause_log2) - 1);
            let sent = now - Duration::from_nanos((1 << age_log2) - 1);
            // Kind 0 is persistent congestion, 1 is an ECN mark, and 2 is a loss. All other kinds are ACKs.
            if kind < 3 {
                bbr.on_congestion_event(now, sent, kind == 0, if kind == 1 { 0 } else { bytes });
            } else {
                bbr.on_packet_acked(sent, bytes);
                bbr.on_end_acks(now, u64::from(kind % 3) * bytes, kind < 8, None);
                acked += bytes;
            }
            prop_assert!((MIN_PIPE_PACKETS * MTU..=INITIAL_CWND + acked).contains(&bbr.window()));
        }
    }
}
