//! How much a socket may hold unsent. A short queue wakes us for every few packets of a fast download; a long one ties up
//! memory for a slow reader, hides its progress, and keeps a new response waiting. So it follows the reader's pace.

use std::time::{Duration, Instant};

use taberna_ipc::start::USUAL_UNSENT;

use crate::send_memory;

/// The queue lasts this part of a second, which is time enough for the worker to come back to it.
pub const REFILLS_PER_SECOND: u64 = 40;
/// Where the kernel's send buffer ends by default.
const MOST: u64 = 4 * 1024 * 1024;
/// Long enough that filling the buffers on the way does not look like a great pace.
const SPAN: Duration = Duration::from_millis(20);

pub struct Depth {
    /// When the current span began, and how much had been sent by then.
    start: Option<(Instant, u64)>,
    bytes: u64,
}

impl Depth {
    pub fn new() -> Self {
        Self { start: None, bytes: USUAL_UNSENT.into() }
    }

    pub fn at(&mut self, sent: u64, now: Instant) -> u64 {
        let (since, before) = *self.start.get_or_insert((now, sent));
        if now >= since + SPAN {
            let per_second = ((sent - before) as f64 / (now - since).as_secs_f64()) as u64;
            // A client that reads in bursts keeps most of its queue through a pause.
            self.bytes = (per_second / REFILLS_PER_SECOND).max(self.bytes / 4 * 3).clamp(USUAL_UNSENT.into(), MOST);
            self.start = Some((now, sent));
        }
        if send_memory::is_memory_scarce() { USUAL_UNSENT.into() } else { self.bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_deep_only_while_the_client_is_fast() {
        let (mut depth, start, usual) = (Depth::new(), Instant::now(), u64::from(USUAL_UNSENT));
        let mut at = |millis, megabytes: u64| depth.at(megabytes * 1_000_000, start + Duration::from_millis(millis));
        assert_eq!([at(0, 0), at(1, 1), at(1000, 5)], [usual; 3]);
        assert_eq!([at(2000, 45), at(3000, 1000), at(4000, 1001)], [1_000_000, MOST, MOST / 4 * 3]);
        assert_eq!((5..15).map(|second| at(second * 1000, 1000 + second)).last(), Some(usual));
    }
}
