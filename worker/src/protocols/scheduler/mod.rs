//! Which response's body goes next on an HTTP/2 or HTTP/3 connection (RFC 9218). Neither h2 nor quinn knows, so each
//! gets only as much as the link can take soon.

mod order;
pub mod priority;
mod read_ahead;
mod turns;

pub use self::order::{Candidate, Turn};
pub use self::priority::{Priority, Update};
pub use self::read_ahead::ReadAhead;
pub use self::turns::{Room, Scheduler, Sink};

/// A body of this size goes with its head: waiting for a turn would cost more than sending it.
pub const SMALL_BODY: u64 = 1200;
