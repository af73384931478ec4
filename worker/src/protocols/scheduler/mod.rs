//! Which response's body goes next on an HTTP/2 or HTTP/3 connection (RFC 9218). Neither h2 nor quinn knows, so each
//! gets only as much as the link can take soon.

pub mod order;
pub mod priority;
mod turns;

pub use self::priority::Priority;
pub use self::turns::{Place, Room, Scheduler};
