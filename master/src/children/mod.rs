//! The master's long-running children: what they are started from, the messages that they get, and the messages that
//! they may send.
//!
//! A pool is the children that do one job under one uid. A group is a pool's children of one generation. A group of
//! workers that speak TLS also has a keeper, which holds their private keys and signs for them.
//!
//! This module decides nothing about starts and stops. `rollout/` and `supervisor/` decide, and [`Children`] acts.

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
