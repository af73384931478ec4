//! Tests of the send order. They send no data, and only report byte counts to it.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const INCREMENTAL: Priority = Priority { urgency: 3, is_incremental: true };
/// The length of a body that never ends. It becomes a download after its first part.
const ENDLESS: u64 = u64::MAX;
/// Random histories use the stream ids below this.
const STREAM_COUNT: u64 = 8;

/// One step of a random history.
#[derive(Clone, Debug)]
struct Step {
    stream_id: u64,
    action: Action,
}

#[derive(Clone, Debug)]
enum Action {
    Add {
        priority: Priority,
        length: u64,
        unshared_bytes: u64,
    },
    Remove,
    SetPriority(Priority),
    SetCanSend(bool),
    /// Runs some turns, for whichever streams get them. The step's stream id is not used.
    Send {
        bytes_per_turn: usize,
        turn_count: usize,
    },
}

fn any_priority() -> impl Strategy<Value = Priority> {
    (0_u8..8, any::<bool>()).prop_map(|(urgency, is_incremental)| Priority { urgency, is_incremental })
}

fn any_history() -> impl Strategy<Value = Vec<Step>> {
    let length = prop_oneof![Just(MAX_ORDINARY_BODY_BYTES), Just(ENDLESS)];
    let unshared_bytes = prop_oneof![Just(0), Just(FIRST_PART_BYTES)];
    let add = (any_priority(), length, unshared_bytes).prop_map(|(priority, length, unshared_bytes)| Action::Add {
        priority,
        length,
        unshared_bytes,
    });
    let send = (1..=MAX_CHUNK_SIZE, 1_usize..20)
        .prop_map(|(bytes_per_turn, turn_count)| Action::Send { bytes_per_turn, turn_count });
    let action = prop_oneof![
        3 => add,
        1 => Just(Action::Remove),
        1 => any_priority().prop_map(Action::SetPriority),
        2 => any::<bool>().prop_map(Action::SetCanSend),
        6 => send,
    ];
    let step = (0..STREAM_COUNT, action).prop_map(|(stream_id, action)| Step { stream_id, action });
    prop::collection::vec(step, 0..100)
}

/// Carries out a step. After each turn, it calls `after_turn` with the sender's id and the number of bytes sent.
fn apply(order: &mut SendOrder<()>, step: Step, mut after_turn: impl FnMut(&SendOrder<()>, u64, u64)) {
    let Step { stream_id, action } = step;
    match action {
        Action::Add { priority, length, unshared_bytes } => {
            if order.index_of(stream_id).is_none() {
                order.add(BodyInfo { stream_id, priority, length, unshared_bytes });
            }
        }
        Action::Remove => order.remove(stream_id),
        Action::SetPriority(priority) => order.set_priority(stream_id, priority),
        Action::SetCanSend(can_send) => order.set_can_send(stream_id, can_send),
        Action::Send { bytes_per_turn, turn_count } => {
            for _ in 0..turn_count {
                let total_before = order.total_bytes_sent;
                if let Some(sender_id) = run_turn(order, bytes_per_turn) {
                    after_turn(order, sender_id, order.total_bytes_sent - total_before);
                }
            }
        }
    }
}

fn add_body(order: &mut SendOrder<()>, stream_id: u64, priority: Priority, length: u64) {
    order.add(BodyInfo { stream_id, priority, length, unshared_bytes: 0 });
}

/// Lets the stream that has the turn send up to `max_bytes`, and returns its id.
fn run_turn(order: &mut SendOrder<()>, max_bytes: usize) -> Option<u64> {
    let turn = order.turn()?;
    order.end_turn(max_bytes.min(turn.max_bytes));
    Some(turn.stream_id)
}

/// Runs turns until `total` further bytes are sent. Returns how many of those each stream has sent, by stream id.
fn send_bytes(order: &mut SendOrder<()>, total: u64) -> BTreeMap<u64, u64> {
    let mut bytes_by_stream = BTreeMap::new();
    let end = order.total_bytes_sent + total;
    while order.total_bytes_sent < end {
        let total_before = order.total_bytes_sent;
        let sender_id = run_turn(order, 8192).unwrap();
        *bytes_by_stream.entry(sender_id).or_default() += order.total_bytes_sent - total_before;
    }
    bytes_by_stream
}

proptest! {
    #![proptest_config(crate::seeded_config())]

    #[test]
    fn no_body_that_can_send_waits_beyond_the_bound(mut history in any_history()) {
        history.push(Step { stream_id: 0, action: Action::Send { bytes_per_turn: MAX_CHUNK_SIZE, turn_count: 200 } });
        let mut order = SendOrder::default();
        let mut waited_bytes_by_stream = BTreeMap::<u64, u64>::new();
        let mut longest_wait = 0;
        for step in history {
            if matches!(step.action, Action::Remove | Action::SetCanSend(false)) {
                waited_bytes_by_stream.remove(&step.stream_id);
            }
            apply(&mut order, step, |order, sender_id, bytes| {
                for stream in order.streams.iter().filter(|stream| stream.can_send) {
                    *waited_bytes_by_stream.entry(stream.info.stream_id).or_default() += bytes;
                }
                waited_bytes_by_stream.remove(&sender_id);
                longest_wait = waited_bytes_by_stream.values().copied().fold(longest_wait, u64::max);
            });
        }
        prop_assert!(longest_wait <= STREAM_COUNT * (MAX_WAIT_BYTES + 2 * MAX_CHUNK_SIZE as u64), "{longest_wait}");
    }

    #[test]
    fn one_body_waits_little_for_another_at_any_priorities(
        first_priority in any_priority(),
        second_priority in any_priority(),
        first_length in prop_oneof![Just(MAX_ORDINARY_BODY_BYTES), Just(ENDLESS)],
        sent_before in 0..MAX_ORDINARY_BODY_BYTES / 2,
    ) {
        let mut order = SendOrder::default();
        add_body(&mut order, 0, first_priority, first_length);
        send_bytes(&mut order, sent_before);
        add_body(&mut order, 1, second_priority, 20_000);
        let is_first_a_download = first_length > MAX_ORDINARY_BODY_BYTES && order.total_bytes_sent >= FIRST_PART_BYTES;
        let max_wait = if is_first_a_download { 0 } else { MAX_WAIT_BYTES };
        prop_assert!(send_bytes(&mut order, max_wait + 8192).contains_key(&1));
    }

    #[test]
    fn a_regular_turn_goes_to_the_lowest_level_and_keeps_non_incremental_bodies_in_order(history in any_history()) {
        let mut order = SendOrder::default();
        for step in history {
            apply(&mut order, step, |_, _, _| ());
            for other in order.streams.iter().filter(|stream| stream.can_send) {
                let sender = &order.streams[order.sender_index.unwrap()];
                prop_assert!(sender.can_send);
                if !order.is_overdue_turn {
                    prop_assert!(sender.level() <= other.level());
                    let are_sequential = [sender, other]
                        .iter()
                        .all(|stream| stream.level() == sender.level() && !stream.info.priority.is_incremental);
                    let is_sender_first = sender.info.stream_id <= other.info.stream_id;
                    prop_assert!(!are_sequential || sender.level() == DOWNLOAD_LEVEL || is_sender_first);
                }
            }
        }
    }

    #[test]
    fn downloads_get_equal_bytes_after_any_history(
        history in any_history(),
        priorities in prop::array::uniform4(any_priority()),
        chunk_sizes in prop::array::uniform4(MAX_CHUNK_SIZE / 16..=MAX_CHUNK_SIZE),
    ) {
        let mut order = SendOrder::default();
        for step in history {
            apply(&mut order, step, |_, _, _| ());
        }
        for stream_id in 0..STREAM_COUNT {
            order.remove(stream_id);
        }
        for stream_id in 0..4 {
            add_body(&mut order, stream_id, priorities[stream_id as usize], ENDLESS);
        }
        let mut totals = [0; 4];
        for _ in 0..2000 {
            let turn = order.turn().unwrap();
            let bytes = chunk_sizes[turn.stream_id as usize].min(turn.max_bytes);
            order.end_turn(bytes);
            totals[turn.stream_id as usize] += bytes;
        }
        prop_assert!(totals.iter().max().unwrap() - totals.iter().min().unwrap() <= 8 * MAX_CHUNK_SIZE, "{totals:?}");
    }
}

#[test]
fn a_large_script_keeps_six_sevenths_of_the_connection_however_many_images_wait() {
    let mut order = SendOrder::default();
    add_body(&mut order, 0, Priority { urgency: 1, is_incremental: false }, MAX_ORDINARY_BODY_BYTES);
    for stream_id in 1..200 {
        add_body(&mut order, stream_id, INCREMENTAL, 500_000);
    }
    assert_eq!(send_bytes(&mut order, MAX_WAIT_BYTES)[&0], MAX_WAIT_BYTES);
    assert!(send_bytes(&mut order, 21 * OVERDUE_QUOTA_BYTES)[&0] >= 17 * OVERDUE_QUOTA_BYTES);
}

#[test]
fn a_body_that_gets_single_bytes_of_a_small_window_still_becomes_overdue() {
    const WINDOW_BYTES: usize = 32 * 1024;
    let mut order = SendOrder::default();
    add_body(&mut order, 0, Priority { urgency: 0, ..INCREMENTAL }, MAX_ORDINARY_BODY_BYTES);
    add_body(&mut order, 1, INCREMENTAL, MAX_ORDINARY_BODY_BYTES);
    while order.total_bytes_sent < MAX_ORDINARY_BODY_BYTES {
        // One stream uses up the flow-control window. While it is blocked, the other stream sends one byte.
        let sender_id = run_turn(&mut order, WINDOW_BYTES).unwrap();
        order.set_can_send(sender_id, false);
        run_turn(&mut order, 1);
        order.set_can_send(sender_id, true);
    }
    assert!(order.streams[1].bytes_sent > MAX_ORDINARY_BODY_BYTES / 8, "{}", order.streams[1].bytes_sent);
}

#[test]
fn a_series_of_small_responses_and_a_download_do_not_starve_each_other() {
    let mut order = SendOrder::default();
    add_body(&mut order, 0, INCREMENTAL, ENDLESS);
    send_bytes(&mut order, FIRST_PART_BYTES);
    let mut downloaded_bytes = 0;
    for stream_id in 1..=1000 {
        add_body(&mut order, stream_id, INCREMENTAL, 8192);
        let mut waited_bytes = 0;
        while let Some(turn) = order.turn().filter(|turn| turn.stream_id != stream_id) {
            waited_bytes += turn.max_bytes.min(8192) as u64;
            run_turn(&mut order, 8192);
        }
        run_turn(&mut order, 8192);
        assert!(waited_bytes <= OVERDUE_QUOTA_BYTES, "{waited_bytes}");
        downloaded_bytes += waited_bytes;
        order.remove(stream_id);
    }
    assert!(downloaded_bytes > 1000 * 8192 / 7, "{downloaded_bytes}");
}

#[test]
fn urgent_bytes_overtake_only_those_that_were_queued_recently() {
    let mut order = SendOrder::default();
    add_body(&mut order, 0, Priority { urgency: 7, ..INCREMENTAL }, 1000);
    let least_urgent_position = order.turn().unwrap().queue_position;
    order.remove(0);
    add_body(&mut order, 1, Priority { urgency: 0, ..INCREMENTAL }, MAX_ORDINARY_BODY_BYTES);
    assert!(order.turn().unwrap().queue_position < least_urgent_position);
    send_bytes(&mut order, 8 * MAX_CHUNK_SIZE as u64);
    assert!(order.turn().unwrap().queue_position > least_urgent_position);
}

#[test]
fn unshared_bytes_are_sent_in_the_order_of_the_requests_and_then_all_share() {
    let mut order = SendOrder::default();
    for stream_id in 0..2 {
        order.add(BodyInfo { stream_id, priority: INCREMENTAL, length: 10_000, unshared_bytes: 2000 });
    }
    let mut sender_ids = Vec::new();
    for _ in 0..10 {
        sender_ids.push(run_turn(&mut order, 1000).unwrap());
    }
    assert_eq!(sender_ids, [0, 0, 0, 1, 1, 1, 0, 1, 0, 1]);
}

#[test]
fn the_latest_early_update_applies_and_their_number_is_bounded() {
    let mut order = SendOrder::<()>::default();
    for stream_id in 0..5000 {
        order.set_priority(stream_id, Priority { urgency: 0, ..INCREMENTAL });
        order.set_priority(stream_id, Priority { urgency: 1, ..INCREMENTAL });
    }
    add_body(&mut order, 4999, INCREMENTAL, 1000);
    assert_eq!(order.priority(4999).unwrap().urgency, 1);
    assert_eq!(order.early_updates.len(), MAX_EARLY_UPDATES - 1);
}
