use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const SHARING: Priority = Priority { urgency: 3, is_incremental: true };
const ENDLESS: u64 = u64::MAX;
const STREAMS: u64 = 8;

#[derive(Clone, Debug)]
enum Change {
    Join { priority: Priority, length: u64, head_start: u64 },
    Leave,
    Update(Priority),
    CanSend(bool),
    Send { bytes: usize, turns: usize },
}

fn any_priority() -> impl Strategy<Value = Priority> {
    (0_u8..8, any::<bool>()).prop_map(|(urgency, is_incremental)| Priority { urgency, is_incremental })
}

fn history() -> impl Strategy<Value = Vec<(u64, Change)>> {
    let join = (any_priority(), prop_oneof![Just(LARGE_BODY), Just(ENDLESS)], prop_oneof![Just(0), Just(FIRST_PART)]);
    let change = prop_oneof![
        3 => join.prop_map(|(priority, length, head_start)| Change::Join { priority, length, head_start }),
        1 => Just(Change::Leave),
        1 => any_priority().prop_map(Change::Update),
        2 => any::<bool>().prop_map(Change::CanSend),
        6 => (1..=CHUNK, 1_usize..20).prop_map(|(bytes, turns)| Change::Send { bytes, turns }),
    ];
    prop::collection::vec((0..STREAMS, change), 0..100)
}

/// `after_turn` is told who has sent how much.
fn apply(order: &mut Order<()>, id: u64, change: Change, mut after_turn: impl FnMut(&Order<()>, u64, u64)) {
    match change {
        Change::Join { priority, length, head_start } if order.index_of(id).is_none() => {
            order.join(Candidate { stream: id, priority, length, head_start })
        }
        Change::Join { .. } => {}
        Change::Leave => order.leave(id),
        Change::Update(priority) => order.update(id, priority),
        Change::CanSend(can_send) => order.set_can_send(id, can_send),
        Change::Send { bytes, turns } => {
            for _ in 0..turns {
                let before = order.total_sent;
                if let Some(sender) = send(order, bytes) {
                    after_turn(order, sender, order.total_sent - before);
                }
            }
        }
    }
}

fn join(order: &mut Order<()>, stream: u64, priority: Priority, length: u64) {
    order.join(Candidate { stream, priority, length, head_start: 0 });
}

fn send(order: &mut Order<()>, bytes: usize) -> Option<u64> {
    let turn = order.turn()?;
    order.note_sent(bytes.min(turn.limit));
    Some(turn.stream)
}

/// What each stream sends of the next `total` bytes.
fn shares(order: &mut Order<()>, total: u64) -> BTreeMap<u64, u64> {
    let mut shares = BTreeMap::new();
    let end = order.total_sent + total;
    while order.total_sent < end {
        let before = order.total_sent;
        let sender = send(order, 8192).unwrap();
        *shares.entry(sender).or_default() += order.total_sent - before;
    }
    shares
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_body_that_can_send_waits_beyond_the_bound(history in history()) {
        let mut order = Order::default();
        let mut waits = BTreeMap::<u64, u64>::new();
        let mut longest = 0;
        let to_the_end = (0, Change::Send { bytes: CHUNK, turns: 200 });
        for (id, change) in history.into_iter().chain([to_the_end]) {
            if matches!(change, Change::Leave | Change::CanSend(false)) {
                waits.remove(&id);
            }
            apply(&mut order, id, change, |order, sender, bytes| {
                for stream in order.streams.iter().filter(|stream| stream.can_send) {
                    *waits.entry(stream.candidate.stream).or_default() += bytes;
                }
                waits.remove(&sender);
                longest = waits.values().copied().fold(longest, u64::max);
            });
        }
        prop_assert!(longest <= STREAMS * (MAX_WAIT + 2 * CHUNK as u64), "{longest}");
    }

    #[test]
    fn one_body_waits_little_for_another_at_any_priorities(
        first in any_priority(),
        second in any_priority(),
        length in prop_oneof![Just(LARGE_BODY), Just(ENDLESS)],
        sent_before in 0..LARGE_BODY / 2,
    ) {
        let mut order = Order::default();
        join(&mut order, 0, first, length);
        shares(&mut order, sent_before);
        join(&mut order, 1, second, 20_000);
        let is_behind_download = length > LARGE_BODY && order.total_sent >= FIRST_PART;
        let bound = if is_behind_download { 0 } else { MAX_WAIT };
        prop_assert!(shares(&mut order, bound + 8192).contains_key(&1));
    }

    #[test]
    fn but_for_overdue_turns_nothing_is_more_urgent_or_earlier_in_line_than_the_sender(history in history()) {
        let mut order = Order::default();
        for (id, change) in history {
            apply(&mut order, id, change, |_, _, _| ());
            for other in order.streams.iter().filter(|stream| stream.can_send) {
                let sender = &order.streams[order.current.unwrap()];
                prop_assert!(sender.can_send);
                if !order.is_overdue_turn {
                    prop_assert!(sender.level() <= other.level());
                    let are_in_line = [sender, other]
                        .iter()
                        .all(|stream| stream.level() == sender.level() && !stream.candidate.priority.is_incremental);
                    prop_assert!(!are_in_line || sender.level() == DOWNLOADS || sender.candidate.stream <= other.candidate.stream);
                }
            }
        }
    }

    #[test]
    fn whatever_came_before_downloads_share_by_bytes(
        history in history(),
        priorities in prop::array::uniform4(any_priority()),
        sizes in prop::array::uniform4(CHUNK / 16..=CHUNK),
    ) {
        let mut order = Order::default();
        for (id, change) in history {
            apply(&mut order, id, change, |_, _, _| ());
        }
        (0..STREAMS).for_each(|id| order.leave(id));
        (0..4).for_each(|id| join(&mut order, id, priorities[id as usize], ENDLESS));
        let mut totals = [0; 4];
        for _ in 0..2000 {
            let turn = order.turn().unwrap();
            let bytes = sizes[turn.stream as usize].min(turn.limit);
            order.note_sent(bytes);
            totals[turn.stream as usize] += bytes;
        }
        prop_assert!(totals.iter().max().unwrap() - totals.iter().min().unwrap() <= 8 * CHUNK, "{totals:?}");
    }
}

#[test]
fn a_large_script_keeps_six_sevenths_of_the_link_however_many_pictures_wait() {
    let mut order = Order::default();
    join(&mut order, 0, Priority { urgency: 1, is_incremental: false }, LARGE_BODY);
    (1..200).for_each(|id| join(&mut order, id, SHARING, 500_000));
    assert_eq!(shares(&mut order, MAX_WAIT)[&0], MAX_WAIT);
    assert!(shares(&mut order, 21 * OVERDUE_PORTION)[&0] >= 17 * OVERDUE_PORTION);
}

#[test]
fn a_body_that_gets_single_bytes_of_a_narrow_window_is_still_overdue() {
    const WINDOW: usize = 32 * 1024;
    let mut order = Order::default();
    join(&mut order, 0, Priority { urgency: 0, ..SHARING }, LARGE_BODY);
    join(&mut order, 1, SHARING, LARGE_BODY);
    while order.total_sent < LARGE_BODY {
        let sender = send(&mut order, WINDOW).unwrap();
        order.set_can_send(sender, false);
        send(&mut order, 1);
        order.set_can_send(sender, true);
    }
    assert!(order.streams[1].sent > LARGE_BODY / 8, "{}", order.streams[1].sent);
}

#[test]
fn a_stream_of_small_responses_and_a_download_starve_neither() {
    let mut order = Order::default();
    join(&mut order, 0, SHARING, ENDLESS);
    shares(&mut order, FIRST_PART);
    let mut downloaded = 0;
    for id in 1..=1000 {
        join(&mut order, id, SHARING, 8192);
        let mut waited = 0;
        while let Some(turn) = order.turn().filter(|turn| turn.stream != id) {
            waited += turn.limit.min(8192) as u64;
            send(&mut order, 8192);
        }
        send(&mut order, 8192);
        assert!(waited <= OVERDUE_PORTION, "{waited}");
        downloaded += waited;
        order.leave(id);
    }
    assert!(downloaded > 1000 * 8192 / 7, "{downloaded}");
}

#[test]
fn urgent_bytes_overtake_only_those_that_were_queued_lately() {
    let mut order = Order::default();
    join(&mut order, 0, Priority { urgency: 7, ..SHARING }, 1000);
    let queued = order.turn().unwrap().queue_position;
    order.leave(0);
    join(&mut order, 1, Priority { urgency: 0, ..SHARING }, LARGE_BODY);
    assert!(order.turn().unwrap().queue_position < queued);
    shares(&mut order, 8 * CHUNK as u64);
    assert!(order.turn().unwrap().queue_position > queued);
}

#[test]
fn head_starts_are_taken_in_the_order_of_the_requests_and_then_all_share() {
    let mut order = Order::default();
    for stream in 0..2 {
        order.join(Candidate { stream, priority: SHARING, length: 10_000, head_start: 2000 });
    }
    assert_eq!([(); 10].map(|()| send(&mut order, 1000).unwrap()), [0, 0, 0, 1, 1, 1, 0, 1, 0, 1]);
}

#[test]
fn the_latest_early_update_counts_and_they_are_bounded() {
    let mut order = Order::<()>::default();
    (0..10_000).for_each(|id| order.update(id / 2, Priority { urgency: (id % 2) as u8, ..SHARING }));
    join(&mut order, 4999, SHARING, 1000);
    assert_eq!(order.priority(4999).unwrap().urgency, 1);
    assert_eq!(order.early_updates.len(), MAX_EARLY_UPDATES - 1);
}
