//! The children as processes: what they are started from, what they are told, and what they may say.

pub mod dry_run;
pub mod group;
pub mod memory;
mod messages;
pub mod process;
mod resources;
pub mod secrets;
pub mod spec;
mod table;

pub use self::table::Children;
