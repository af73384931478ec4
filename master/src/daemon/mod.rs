//! The running master: one thread that passes events to the rollout state machine, and performs the resulting actions.

mod components;
mod main_loop;
mod reporter;
mod signals;
mod status;
mod systemd;

pub use self::main_loop::run;
