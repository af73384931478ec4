//! The listening sockets. The master keeps each for as long as it is configured, so no accept queue is ever lost.

mod set;
pub mod slots;
mod socket;
mod steering;
pub mod unix;

pub use self::set::{Listeners, Purpose, TcpListener, check};
