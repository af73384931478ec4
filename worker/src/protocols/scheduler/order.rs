//! The decision alone. Of the most urgent responses that can send, the incremental ones and the first of the others
//! share the link by bytes.

use std::collections::VecDeque;

use super::priority::Priority;
use crate::http::body::CHUNK;

/// For streams that have not come to their body yet. The oldest makes room.
const MAX_EARLY_UPDATES: usize = 256;

/// `T` is whatever the caller keeps with each stream.
#[derive(Default)]
pub struct Order<T> {
    streams: Vec<Stream<T>>,
    /// For each urgency, what a stream that had always had its fair share would have sent.
    fair_shares: [u64; Priority::URGENCIES],
    early_updates: VecDeque<(u64, Priority)>,
}

pub struct Stream<T> {
    pub id: u64,
    pub priority: Priority,
    /// Otherwise it waits for its client or its disk, and holds nobody up.
    pub can_send: bool,
    pub data: T,
    /// On the scale of `fair_shares`.
    sent: u64,
    /// How much more it may send before it has to share with later requests.
    pub head_start: u64,
}

impl<T: Default> Order<T> {
    /// An update that came first overrides `priority`.
    pub fn join(&mut self, id: u64, priority: Priority) {
        let early = self.early_updates.iter().position(|update| update.0 == id);
        let priority = early.and_then(|place| self.early_updates.remove(place)).map_or(priority, |update| update.1);
        let sent = self.fair_shares[usize::from(priority.urgency)];
        self.streams.push(Stream { id, priority, can_send: true, data: T::default(), sent, head_start: 0 });
    }

    pub fn leave(&mut self, id: u64) {
        self.streams.retain(|stream| stream.id != id);
    }

    pub fn update(&mut self, id: u64, priority: Priority) {
        let fair_share = self.fair_shares[usize::from(priority.urgency)];
        if let Some(stream) = self.get(id) {
            stream.sent = if stream.priority.urgency == priority.urgency { stream.sent } else { fair_share };
            stream.priority = priority;
            return;
        }
        self.early_updates.retain(|update| update.0 != id);
        self.early_updates.truncate(MAX_EARLY_UPDATES - 1);
        self.early_updates.push_front((id, priority));
    }

    pub fn get(&mut self, id: u64) -> Option<&mut Stream<T>> {
        self.streams.iter_mut().find(|stream| stream.id == id)
    }

    /// The stream whose turn it is.
    pub fn first(&self) -> Option<&Stream<T>> {
        self.contenders().min_by_key(|stream| (stream.sent, stream.id))
    }

    pub fn is_contended(&self) -> bool {
        self.streams.len() > 1
    }

    pub fn note_sent(&mut self, id: u64, bytes: usize) {
        let (contenders, bytes) = (self.contenders().count().max(1) as u64, bytes as u64);
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.id == id) else { return };
        let fair_share = &mut self.fair_shares[usize::from(stream.priority.urgency)];
        if let Some(left) = stream.head_start.checked_sub(bytes) {
            stream.head_start = left;
        } else {
            // Waiting earns at most one chunk.
            (stream.sent, stream.head_start) = (stream.sent.max(fair_share.saturating_sub(CHUNK as u64)) + bytes, 0);
        }
        *fair_share += bytes / contenders;
    }

    fn contenders(&self) -> impl Iterator<Item = &Stream<T>> {
        let able = || self.streams.iter().filter(|stream| stream.can_send);
        let urgency = able().map(|stream| stream.priority.urgency).min();
        let most_urgent = move || able().filter(move |stream| Some(stream.priority.urgency) == urgency);
        let in_line = most_urgent().filter(|stream| !stream.priority.is_incremental).min_by_key(|stream| stream.id);
        most_urgent().filter(|stream| stream.priority.is_incremental).chain(in_line)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SHARING: Priority = Priority { urgency: 3, is_incremental: true };

    #[derive(Clone, Debug)]
    enum Change {
        Join(Priority),
        Leave,
        Update(Priority),
        CanSend(bool),
        Send(usize),
    }

    fn history() -> impl Strategy<Value = Vec<(u64, Change)>> {
        let priority =
            || (2_u8..5, any::<bool>()).prop_map(|(urgency, is_incremental)| Priority { urgency, is_incremental });
        let change = prop_oneof![
            3 => priority().prop_map(Change::Join),
            1 => Just(Change::Leave),
            1 => priority().prop_map(Change::Update),
            2 => any::<bool>().prop_map(Change::CanSend),
            6 => (1..=CHUNK).prop_map(Change::Send),
        ];
        prop::collection::vec((0_u64..8, change), 0..200)
    }

    fn apply(order: &mut Order<()>, (id, change): (u64, Change)) {
        match (change, order.get(id)) {
            (Change::Join(priority), None) => order.join(id, priority),
            (Change::Leave, _) => order.leave(id),
            (Change::Update(priority), _) => order.update(id, priority),
            (Change::CanSend(can_send), Some(stream)) => stream.can_send = can_send,
            (Change::Send(bytes), _) => _ = send(order, bytes),
            _ => {}
        }
    }

    fn send(order: &mut Order<()>, bytes: usize) -> Option<u64> {
        let id = order.first()?.id;
        order.note_sent(id, bytes);
        Some(id)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn nothing_that_can_send_is_more_urgent_or_earlier_in_line_than_the_first(history in history()) {
            let mut order = Order::default();
            for change in history {
                apply(&mut order, change);
                for other in order.streams.iter().filter(|stream| stream.can_send) {
                    let first = order.first().unwrap();
                    prop_assert!(first.can_send && first.priority.urgency <= other.priority.urgency);
                    prop_assert!(first.priority != other.priority || first.priority.is_incremental || first.id <= other.id);
                }
            }
        }

        #[test]
        fn whatever_came_before_equals_share_by_bytes(history in history(), sizes in prop::array::uniform8(CHUNK / 16..=CHUNK)) {
            let mut order = Order::default();
            history.into_iter().for_each(|change| apply(&mut order, change));
            for id in 0..8 {
                [Change::Join(SHARING), Change::Update(SHARING), Change::CanSend(true)].into_iter().for_each(|change| apply(&mut order, (id, change)));
            }
            let mut totals = [0; 8];
            for _ in 0..2000 {
                let id = order.first().unwrap().id as usize;
                send(&mut order, sizes[id]);
                totals[id] += sizes[id];
            }
            prop_assert!(totals.iter().max().unwrap() - totals.iter().min().unwrap() <= 4 * CHUNK, "{totals:?}");
        }
    }

    #[test]
    fn a_stream_of_small_responses_and_a_download_starve_neither() {
        let mut order = Order::default();
        order.join(0, SHARING);
        let mut downloaded = 0;
        for id in 1..=1000 {
            order.join(id, SHARING);
            let waited = std::iter::from_fn(|| send(&mut order, 1000)).take_while(|first| *first != id).count();
            assert!(waited <= 2, "{waited}");
            downloaded += waited;
            order.leave(id);
        }
        assert!(downloaded > 900, "{downloaded}");
    }

    #[test]
    fn head_starts_are_taken_in_the_order_of_the_requests_and_then_all_share() {
        let mut order = Order::default();
        for id in 0..2 {
            order.join(id, SHARING);
            order.get(id).unwrap().head_start = 2000;
        }
        assert_eq!([(); 10].map(|()| send(&mut order, 1000).unwrap()), [0, 0, 0, 1, 1, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn the_latest_early_update_counts_and_they_are_bounded() {
        let mut order = Order::<()>::default();
        (0..10_000).for_each(|id| order.update(id / 2, Priority { urgency: (id % 2) as u8, ..SHARING }));
        order.join(4999, SHARING);
        assert_eq!((order.first().unwrap().priority.urgency, order.early_updates.len()), (1, MAX_EARLY_UPDATES - 1));
    }
}
