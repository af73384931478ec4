//! Decides which response body is sent next on an HTTP/2 or HTTP/3 connection, by the priorities of RFC 9218.
//!
//! The h2 and quinn crates do not implement those priorities. So they are given only as many bytes as the network can
//! take soon, and all other bytes wait here, where their order can still change.
//!
//! Each connection has one [`Scheduler`]. A protocol gives it a [`SendBudget`] for the connection, and a [`Sink`] for
//! each body.

mod body_reader;
mod order;
pub mod priority;
mod turns;

pub use self::body_reader::BodyReader;
pub use self::order::{BodyInfo, Turn};
pub use self::priority::{Priority, PriorityChange};
pub use self::turns::{Scheduler, SendBudget, Sink};

/// A body of up to this size is sent together with its head, without the scheduler. Waiting for a turn would cost more
/// than sending the body. On HTTP/2, this applies only if the body is in memory and the worker is not draining
/// (finishing its requests in order to exit).
pub const MAX_UNSCHEDULED_BODY_BYTES: u64 = 1200;
