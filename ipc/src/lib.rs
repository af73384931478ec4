//! The trust boundary between taberna's processes: what they say to each other, and how.
//!
//! Start with [`message`]. Everything a child can learn is a [`message::ToChild`], and everything it can ask
//! for is a [`message::ToMaster`].

pub mod channel;
pub mod connection_id;
pub mod descriptor;
pub mod message;
pub mod names;
pub mod report;
pub mod settings;
pub mod start;
mod sys;
