//! Decides whose turn it is. It does no I/O, and counts time in bytes sent.
//!
//! Three rules apply, the later ones over the earlier:
//!
//! 1. RFC 9218: of the most urgent bodies that can send, the incremental ones and the first of the others share the link.
//! 2. A large body that has sent its first part is a *download*. Downloads come after all else, and share equally. A
//!    browser asks for one as urgently as for a page, and a proxy mixes strangers on one connection (§10, §13).
//! 3. A body that has waited for [`MAX_WAIT`] is *overdue*. Overdue bodies get a seventh of the link, out of order. The
//!    one that has waited longest has all of that, until it has sent [`OVERDUE_PORTION`].
//!
//! So among `n` bodies, one that can send waits for no more than `n` times [`MAX_WAIT`] and two chunks.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use super::priority::Priority;
use crate::http::body::CHUNK;

/// Scripts, styles and pictures are seldom longer than this, and keep their urgency to their end.
const LARGE_BODY: u64 = 2 * 1024 * 1024;
/// This much of a large body keeps its urgency. That is enough to show the top of a page, or to start a film.
const FIRST_PART: u64 = 256 * 1024;
/// The level of downloads, after the least urgent.
const DOWNLOADS: usize = Priority::URGENCIES;
/// More than a page usually needs for its first paint, so that the paint is not put off.
const MAX_WAIT: u64 = 384 * 1024;
const OVERDUE_PORTION: u64 = CHUNK as u64;
/// This many bytes that are sent in order earn one for the overdue.
const IN_ORDER_PER_OVERDUE_BYTE: u64 = MAX_WAIT / OVERDUE_PORTION;
/// A shorter turn does not end a body's wait. On HTTP/2, a body gets one byte whenever a narrow window opens.
const MIN_TURN: u64 = 1024;
/// For streams that have not come to their body yet. The oldest makes room.
const MAX_EARLY_UPDATES: usize = 256;

/// `T` is whatever the caller keeps with each stream.
#[derive(Default)]
pub struct Order<T> {
    streams: Vec<Stream<T>>,
    /// The index in `streams` of the one whose turn it is.
    current: Option<usize>,
    /// How many streams share the link by the first two rules.
    sharing: u64,
    /// For each level, what a stream that had always had its fair share would have sent.
    fair_shares: [u64; DOWNLOADS + 1],
    /// The bytes that all streams have sent. This is the clock.
    total_sent: u64,
    /// Bytes sent in order whose due to the overdue has not been spent. At most [`MAX_WAIT`] are saved up.
    overdue_credit: u64,
    is_overdue_turn: bool,
    early_updates: VecDeque<EarlyUpdate>,
}

/// A body that wants to be sent.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub stream: u64,
    pub priority: Priority,
    pub length: u64,
    /// How much it may send before it has to share with later requests of its urgency.
    pub head_start: u64,
}

/// Permission to send.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub stream: u64,
    /// The most bytes to send.
    pub limit: usize,
    /// For a transport that has a queue of its own: the bytes with the lowest position should leave it first. The
    /// positions of new turns rise with the bytes sent, so nothing stays in that queue for long.
    pub queue_position: u64,
}

struct Stream<T> {
    candidate: Candidate,
    /// False while it waits for its client or its disk. It then holds nobody up.
    can_send: bool,
    sent: u64,
    /// What it has sent, on the scale of its level's fair share.
    share_used: u64,
    /// The clock when it joined, or when its last wait ended.
    waiting_since: u64,
    /// What it has sent out of order since then.
    overdue_sent: u64,
    data: T,
}

struct EarlyUpdate {
    stream: u64,
    priority: Priority,
}

impl<T: Default> Order<T> {
    /// An update that came first overrides the candidate's priority.
    pub fn join(&mut self, mut candidate: Candidate) {
        let early = self.early_updates.iter().position(|update| update.stream == candidate.stream);
        if let Some(update) = early.and_then(|index| self.early_updates.remove(index)) {
            candidate.priority = update.priority;
        }
        self.streams.push(Stream {
            candidate,
            can_send: true,
            sent: 0,
            share_used: self.fair_shares[usize::from(candidate.priority.urgency)],
            waiting_since: self.total_sent,
            overdue_sent: 0,
            data: T::default(),
        });
        self.choose();
    }

    pub fn leave(&mut self, id: u64) {
        if let Some(index) = self.index_of(id) {
            self.streams.swap_remove(index);
            self.choose();
        }
    }

    pub fn priority(&self, id: u64) -> Option<Priority> {
        Some(self.streams[self.index_of(id)?].candidate.priority)
    }

    pub fn update(&mut self, id: u64, priority: Priority) {
        let Some(index) = self.index_of(id) else {
            self.early_updates.retain(|update| update.stream != id);
            self.early_updates.truncate(MAX_EARLY_UPDATES - 1);
            self.early_updates.push_front(EarlyUpdate { stream: id, priority });
            return;
        };
        let stream = &mut self.streams[index];
        let old_level = stream.level();
        stream.candidate.priority = priority;
        if stream.level() != old_level {
            stream.share_used = self.fair_shares[stream.level()];
        }
        self.choose();
    }

    pub fn set_can_send(&mut self, id: u64, can_send: bool) {
        if let Some(index) = self.index_of(id) {
            self.streams[index].can_send = can_send;
            self.choose();
        }
    }

    pub fn data(&mut self, id: u64) -> Option<&mut T> {
        let index = self.index_of(id)?;
        Some(&mut self.streams[index].data)
    }

    /// None if no stream can send.
    pub fn turn(&self) -> Option<Turn> {
        let stream = &self.streams[self.current?];
        let id = stream.candidate.stream;
        if self.is_overdue_turn {
            let limit = (self.overdue_credit / IN_ORDER_PER_OVERDUE_BYTE).min(OVERDUE_PORTION - stream.overdue_sent);
            return Some(Turn { stream: id, limit: limit as usize, queue_position: self.total_sent });
        }
        Some(Turn {
            stream: id,
            limit: if self.streams.len() > 1 { CHUNK } else { usize::MAX },
            queue_position: self.total_sent + (stream.level() * CHUNK) as u64,
        })
    }

    /// Ends the current turn.
    pub fn note_sent(&mut self, bytes: usize) {
        let Some(index) = self.current else { return };
        let bytes = bytes as u64;
        let stream = &mut self.streams[index];
        let level = stream.level();
        self.total_sent += bytes;
        stream.sent += bytes;

        if self.is_overdue_turn {
            self.overdue_credit = self.overdue_credit.saturating_sub(IN_ORDER_PER_OVERDUE_BYTE * bytes);
            stream.overdue_sent += bytes;
        } else {
            self.overdue_credit = (self.overdue_credit + bytes).min(MAX_WAIT);
            stream.charge(bytes, self.fair_shares[level]);
            self.fair_shares[level] += bytes / self.sharing;
        }
        if stream.overdue_sent >= OVERDUE_PORTION || !self.is_overdue_turn && bytes >= MIN_TURN {
            stream.waiting_since = self.total_sent;
            stream.overdue_sent = 0;
        }
        if stream.level() != level {
            stream.share_used = self.fair_shares[stream.level()];
            stream.candidate.head_start = 0;
        }
        self.choose();
    }

    fn index_of(&self, id: u64) -> Option<usize> {
        let is_it = |index: &usize| self.streams.get(*index).is_some_and(|stream| stream.candidate.stream == id);
        self.current.filter(is_it).or_else(|| (0..self.streams.len()).find(is_it))
    }

    fn choose(&mut self) {
        let overdue = self.choose_overdue();
        self.is_overdue_turn = overdue.is_some();
        self.current = overdue.or_else(|| self.choose_in_order());
    }

    fn choose_overdue(&self) -> Option<usize> {
        if self.total_sent < MAX_WAIT || self.overdue_credit < IN_ORDER_PER_OVERDUE_BYTE * MIN_TURN {
            return None;
        }
        let able = self.streams.iter().enumerate().filter(|(_, stream)| stream.can_send);
        let (index, longest_waiting) =
            able.min_by_key(|(_, stream)| (stream.waiting_since, stream.candidate.stream))?;
        (self.total_sent - longest_waiting.waiting_since >= MAX_WAIT).then_some(index)
    }

    fn choose_in_order(&mut self) -> Option<usize> {
        let streams = &self.streams;
        let level = streams.iter().filter(|stream| stream.can_send).map(Stream::level).min()?;
        let mut incremental_count = 0;
        let mut least_served: Option<usize> = None;
        let mut first_in_line: Option<usize> = None;
        for (index, stream) in streams.iter().enumerate() {
            if !stream.can_send || stream.level() != level {
                continue;
            }
            if stream.candidate.priority.is_incremental || level == DOWNLOADS {
                incremental_count += 1;
                if least_served.is_none_or(|other| stream.rank() < streams[other].rank()) {
                    least_served = Some(index);
                }
            } else if first_in_line.is_none_or(|other| stream.candidate.stream < streams[other].candidate.stream) {
                first_in_line = Some(index);
            }
        }
        self.sharing = incremental_count + u64::from(first_in_line.is_some());
        least_served.into_iter().chain(first_in_line).min_by_key(|&index| streams[index].rank())
    }
}

impl<T> Stream<T> {
    /// Its urgency, or [`DOWNLOADS`].
    fn level(&self) -> usize {
        let is_download = self.candidate.length > LARGE_BODY && self.sent >= FIRST_PART;
        if is_download { DOWNLOADS } else { self.candidate.priority.urgency.into() }
    }

    /// Among streams that share, the lowest goes first.
    fn rank(&self) -> (u64, u64) {
        (self.share_used, self.candidate.stream)
    }

    fn charge(&mut self, bytes: u64, fair_share: u64) {
        if bytes <= self.candidate.head_start {
            self.candidate.head_start -= bytes;
            return;
        }
        self.candidate.head_start = 0;
        // Waiting earns at most one chunk.
        self.share_used = self.share_used.max(fair_share.saturating_sub(CHUNK as u64)) + bytes;
    }
}
