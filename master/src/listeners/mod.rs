//! The listening sockets: TCP, UDP for QUIC, and Unix.
//!
//! The master keeps each socket open for as long as it is configured, and children get duplicates. So no accept queue
//! is lost when children are replaced.

mod set;
mod socket;
mod steering;
pub mod udp_slots;
pub mod unix;

pub use self::set::{Listeners, Purpose, TcpListener, check};
