//! The `taberna` executable: its commands, and the master that starts and supervises the sandboxed children.
//!
//! `docs/architecture.md` has the layers. What is public here is public for the tests and the fuzzers.

mod accounts;
mod acme;
mod active_plan;
mod background_thread;
mod certificates;
mod children;
pub mod cli;
mod commands;
pub mod config;
mod control;
mod daemon;
pub mod faults;
mod fs_timeout;
mod ids;
mod listeners;
mod logs;
mod loop_waker;
mod metrics;
mod parallel;
pub mod passwords;
mod paths;
mod pid_file;
mod plan;
mod rollout;
mod root_watch;
mod source;
mod spawning;
mod supervisor;
mod sys;
mod upgrade;
mod version;

#[cfg(test)]
use taberna_ipc::seeded_config;
