//! Decides which stream of a connection sends the next chunk of its body. That stream has the *turn*.
//!
//! This module does no I/O and reads no clock. It measures waiting in the bytes that the connection has sent meanwhile.
//! A caller gets the turn from [`SendOrder::turn`], sends, and calls [`SendOrder::end_turn`]. It must make no other
//! change between those two calls.
//!
//! Three rules apply, and each later rule overrides the earlier ones:
//!
//! 1. The most urgent bodies that can send go first (RFC 9218). Among those, the incremental bodies and the earliest
//!    non-incremental body share the connection equally.
//! 2. A large body that has sent its first part becomes a *download*. Downloads come after all other bodies, and share
//!    equally. The reasons are that a browser gives a download the same urgency as a page, and that a proxy mixes the
//!    requests of unrelated users on one connection (RFC 9218 §10, §13).
//! 3. A body that has waited for [`MAX_WAIT_BYTES`] is *overdue*. Overdue bodies together get a seventh of the
//!    connection, whatever their priorities are. The body that has waited longest gets all of that seventh, until it
//!    has sent [`OVERDUE_QUOTA_BYTES`].
//!
//! So with `n` bodies, a body that can send waits for at most `n * (MAX_WAIT_BYTES + 2 * MAX_CHUNK_SIZE)` bytes.
//!
//! A turn that rules 1 and 2 give is a *regular* turn. A turn that rule 3 gives is an *overdue* turn. A stream's
//! *level* is its urgency, or [`DOWNLOAD_LEVEL`]. Lower levels go first.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use super::priority::Priority;
use crate::http::body::MAX_CHUNK_SIZE;

/// A longer body is a large one. Scripts, stylesheets and images are seldom longer, so they keep their urgency.
const MAX_ORDINARY_BODY_BYTES: u64 = 2 * 1024 * 1024;
/// This much of a large body is sent at its urgency. That is enough to show the top of a page, or to start a video.
const FIRST_PART_BYTES: u64 = 256 * 1024;
/// The level of downloads, which comes after the last urgency.
const DOWNLOAD_LEVEL: usize = Priority::URGENCY_COUNT;
/// A body is overdue when the connection has sent this much while the body waited. It is more than a page usually needs
/// for its first paint, so overdue turns do not delay that paint.
const MAX_WAIT_BYTES: u64 = 384 * 1024;
/// How much an overdue body sends in overdue turns before it is no longer overdue.
const OVERDUE_QUOTA_BYTES: u64 = MAX_CHUNK_SIZE as u64;
/// For each byte in an overdue turn, this many bytes must have been sent in regular turns.
const REGULAR_BYTES_PER_OVERDUE_BYTE: u64 = MAX_WAIT_BYTES / OVERDUE_QUOTA_BYTES;
/// A regular turn that sends less than this does not end a body's wait, because on HTTP/2 a waiting body may get a
/// single byte whenever a small flow-control window opens.
///
/// The same amount is the least `overdue_credit` with which an overdue turn is given.
const MIN_TURN_BYTES: u64 = 1024;
/// The most priorities that are stored for streams that are not in the order. A further one evicts the oldest.
const MAX_EARLY_UPDATES: usize = 256;

/// The streams of one connection that have a body to send. `T` is data that the caller stores with each stream.
#[derive(Default)]
pub struct SendOrder<T> {
    streams: Vec<ScheduledStream<T>>,
    /// The index in `streams` of the stream that has the turn.
    sender_index: Option<usize>,
    /// How many streams were sharing the connection equally (rules 1 and 2) when the latest regular turn was chosen.
    sharing_stream_count: u64,
    /// For each level, how many bytes a stream would have sent if it had always had an equal share of that level. This
    /// is the "virtual time" of fair queueing.
    fair_share_by_level: [u64; DOWNLOAD_LEVEL + 1],
    /// The bytes that all streams have sent. This serves as the clock.
    total_bytes_sent: u64,
    /// Each byte of a regular turn adds 1 to this, up to [`MAX_WAIT_BYTES`]. Each byte of an overdue turn costs
    /// [`REGULAR_BYTES_PER_OVERDUE_BYTE`].
    overdue_credit: u64,
    is_overdue_turn: bool,
    /// The newest update is at the front.
    early_updates: VecDeque<EarlyUpdate>,
}

/// What the scheduler needs to know about a body.
#[derive(Clone, Copy, Debug)]
pub struct BodyInfo {
    /// Earlier requests have lower ids.
    pub stream_id: u64,
    pub priority: Priority,
    pub length: u64,
    /// How many bytes the body may send before it has to share the connection with later requests of the same urgency.
    pub unshared_bytes: u64,
}

/// Permission for one stream to send.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub stream_id: u64,
    pub max_bytes: usize,
    /// This is for a transport that has a priority queue of its own, as QUIC does. The bytes with the lowest position
    /// should leave that queue first. The positions of new turns rise with the bytes sent, so nothing stays in that
    /// queue for long.
    pub queue_position: u64,
}

struct ScheduledStream<T> {
    /// The `priority` in this follows the client's updates, and the `unshared_bytes` count down.
    info: BodyInfo,
    /// This is false while the stream waits for its client or its disk. It then gets no turn, and delays no other.
    can_send: bool,
    bytes_sent: u64,
    /// Starts at the fair share of the stream's level, and rises with the bytes that it sends in regular turns. Among
    /// the streams that share the connection, the one with the lowest value goes next.
    share_used: u64,
    /// The connection's `total_bytes_sent` when the stream was added, or when its last wait ended.
    waiting_since: u64,
    /// What the stream has sent in overdue turns during its current wait.
    overdue_bytes_sent: u64,
    caller_data: T,
}

/// A new priority for a stream that is not in the order, usually because its body has not started yet.
struct EarlyUpdate {
    stream_id: u64,
    priority: Priority,
}

impl<T: Default> SendOrder<T> {
    /// Adds a stream. If the client has already sent an update for it, that update overrides `info.priority`.
    pub fn add(&mut self, mut info: BodyInfo) {
        if let Some(update) = self.take_early_update(info.stream_id) {
            info.priority = update.priority;
        }
        self.streams.push(ScheduledStream {
            info,
            can_send: true,
            bytes_sent: 0,
            share_used: self.fair_share_by_level[usize::from(info.priority.urgency)],
            waiting_since: self.total_bytes_sent,
            overdue_bytes_sent: 0,
            caller_data: T::default(),
        });
        self.choose_sender();
    }

    pub fn remove(&mut self, stream_id: u64) {
        if let Some(index) = self.index_of(stream_id) {
            self.streams.swap_remove(index);
            self.choose_sender();
        }
    }

    /// Returns None if the stream is not in the order.
    pub fn priority(&self, stream_id: u64) -> Option<Priority> {
        let index = self.index_of(stream_id)?;
        Some(self.streams[index].info.priority)
    }

    /// If the stream is not in the order, the priority is stored until the stream is added.
    pub fn set_priority(&mut self, stream_id: u64, priority: Priority) {
        let Some(index) = self.index_of(stream_id) else {
            self.store_early_update(EarlyUpdate { stream_id, priority });
            return;
        };
        let stream = &mut self.streams[index];
        let old_level = stream.level();
        stream.info.priority = priority;
        if stream.level() != old_level {
            stream.share_used = self.fair_share_by_level[stream.level()];
        }
        self.choose_sender();
    }

    pub fn set_can_send(&mut self, stream_id: u64, can_send: bool) {
        if let Some(index) = self.index_of(stream_id) {
            self.streams[index].can_send = can_send;
            self.choose_sender();
        }
    }

    /// Returns None if the stream is not in the order.
    pub fn caller_data(&mut self, stream_id: u64) -> Option<&mut T> {
        let index = self.index_of(stream_id)?;
        Some(&mut self.streams[index].caller_data)
    }

    /// Returns the current turn, or None if no stream can send.
    pub fn turn(&self) -> Option<Turn> {
        let stream = &self.streams[self.sender_index?];
        let stream_id = stream.info.stream_id;
        if self.is_overdue_turn {
            let allowed_by_credit = self.overdue_credit / REGULAR_BYTES_PER_OVERDUE_BYTE;
            let rest_of_quota = OVERDUE_QUOTA_BYTES - stream.overdue_bytes_sent;
            let max_bytes = allowed_by_credit.min(rest_of_quota) as usize;
            return Some(Turn { stream_id, max_bytes, queue_position: self.total_bytes_sent });
        }
        let max_bytes = if self.streams.len() > 1 { MAX_CHUNK_SIZE } else { usize::MAX };
        // Each level moves the bytes back by one chunk, so urgent bytes overtake only those that were queued recently.
        let queue_position = self.total_bytes_sent + (stream.level() * MAX_CHUNK_SIZE) as u64;
        Some(Turn { stream_id, max_bytes, queue_position })
    }

    /// Records how many bytes the current turn has sent, and chooses the next turn.
    pub fn end_turn(&mut self, bytes_sent: usize) {
        let Some(index) = self.sender_index else { return };
        let bytes = bytes_sent as u64;
        let stream = &mut self.streams[index];
        let old_level = stream.level();
        self.total_bytes_sent += bytes;
        stream.bytes_sent += bytes;

        if self.is_overdue_turn {
            self.overdue_credit = self.overdue_credit.saturating_sub(REGULAR_BYTES_PER_OVERDUE_BYTE * bytes);
            stream.overdue_bytes_sent += bytes;
        } else {
            self.overdue_credit = (self.overdue_credit + bytes).min(MAX_WAIT_BYTES);
            stream.add_to_share_used(bytes, self.fair_share_by_level[old_level]);
            self.fair_share_by_level[old_level] += bytes / self.sharing_stream_count;
        }

        let has_used_overdue_quota = stream.overdue_bytes_sent >= OVERDUE_QUOTA_BYTES;
        let had_sufficient_regular_turn = !self.is_overdue_turn && bytes >= MIN_TURN_BYTES;
        if has_used_overdue_quota || had_sufficient_regular_turn {
            stream.waiting_since = self.total_bytes_sent;
            stream.overdue_bytes_sent = 0;
        }

        let has_become_download = stream.level() != old_level;
        if has_become_download {
            stream.share_used = self.fair_share_by_level[stream.level()];
            stream.info.unshared_bytes = 0;
        }
        self.choose_sender();
    }

    /// Replaces any earlier update for the same stream.
    fn store_early_update(&mut self, update: EarlyUpdate) {
        self.early_updates.retain(|earlier| earlier.stream_id != update.stream_id);
        self.early_updates.truncate(MAX_EARLY_UPDATES - 1);
        self.early_updates.push_front(update);
    }

    fn take_early_update(&mut self, stream_id: u64) -> Option<EarlyUpdate> {
        let index = self.early_updates.iter().position(|update| update.stream_id == stream_id)?;
        self.early_updates.remove(index)
    }

    fn index_of(&self, stream_id: u64) -> Option<usize> {
        // Most lookups are for the stream that has the turn, and those need no search.
        if let Some(index) = self.sender_index
            && self.streams.get(index).is_some_and(|sender| sender.info.stream_id == stream_id)
        {
            return Some(index);
        }
        self.streams.iter().position(|stream| stream.info.stream_id == stream_id)
    }

    /// Gives the turn to a stream. Every change that can affect the choice must end with a call of this.
    fn choose_sender(&mut self) {
        let overdue_index = self.choose_overdue_sender();
        self.is_overdue_turn = overdue_index.is_some();
        self.sender_index = if self.is_overdue_turn { overdue_index } else { self.choose_regular_sender() };
    }

    /// Applies rule 3. Returns the index of the stream that has waited longest, if it is overdue and there is credit.
    fn choose_overdue_sender(&self) -> Option<usize> {
        let has_credit = self.overdue_credit >= REGULAR_BYTES_PER_OVERDUE_BYTE * MIN_TURN_BYTES;
        if self.total_bytes_sent < MAX_WAIT_BYTES || !has_credit {
            return None;
        }
        let ready_streams = self.streams.iter().enumerate().filter(|(_, stream)| stream.can_send);
        let (index, longest_waiting) =
            ready_streams.min_by_key(|(_, stream)| (stream.waiting_since, stream.info.stream_id))?;
        let waited_bytes = self.total_bytes_sent - longest_waiting.waiting_since;
        (waited_bytes >= MAX_WAIT_BYTES).then_some(index)
    }

    /// Applies rules 1 and 2, and updates `sharing_stream_count`. Returns the index of the stream that goes next.
    fn choose_regular_sender(&mut self) -> Option<usize> {
        let streams = &self.streams;
        let lowest_level = streams.iter().filter(|stream| stream.can_send).map(ScheduledStream::level).min()?;

        let mut sharing_count = 0;
        let mut next_incremental: Option<usize> = None;
        let mut earliest_non_incremental: Option<usize> = None;
        for (index, stream) in streams.iter().enumerate() {
            if !stream.can_send || stream.level() != lowest_level {
                continue;
            }
            // All downloads count as incremental.
            if stream.info.priority.is_incremental || lowest_level == DOWNLOAD_LEVEL {
                sharing_count += 1;
                if next_incremental.is_none_or(|other| stream.goes_before(&streams[other])) {
                    next_incremental = Some(index);
                }
            } else if earliest_non_incremental.is_none_or(|other| stream.info.stream_id < streams[other].info.stream_id)
            {
                earliest_non_incremental = Some(index);
            }
        }

        let mut sender_index = next_incremental;
        if let Some(index) = earliest_non_incremental {
            sharing_count += 1;
            if next_incremental.is_none_or(|other| streams[index].goes_before(&streams[other])) {
                sender_index = Some(index);
            }
        }
        self.sharing_stream_count = sharing_count;
        sender_index
    }
}

impl<T> ScheduledStream<T> {
    /// Returns the stream's urgency, or [`DOWNLOAD_LEVEL`].
    fn level(&self) -> usize {
        let is_download = self.info.length > MAX_ORDINARY_BODY_BYTES && self.bytes_sent >= FIRST_PART_BYTES;
        if is_download { DOWNLOAD_LEVEL } else { self.info.priority.urgency.into() }
    }

    /// Compares two streams that share the connection. If both have used the same share, the earlier request is first.
    fn goes_before(&self, other: &Self) -> bool {
        (self.share_used, self.info.stream_id) < (other.share_used, other.info.stream_id)
    }

    /// Accounts for a regular turn, unless the stream's `unshared_bytes` cover it. `fair_share` is that of its level.
    fn add_to_share_used(&mut self, bytes: u64, fair_share: u64) {
        if bytes <= self.info.unshared_bytes {
            self.info.unshared_bytes -= bytes;
            return;
        }
        self.info.unshared_bytes = 0;
        // A stream that has fallen behind its fair share, such as by waiting, may catch up by at most one chunk.
        let min_share_used = fair_share.saturating_sub(MAX_CHUNK_SIZE as u64);
        self.share_used = self.share_used.max(min_share_used) + bytes;
    }
}
