//! The running master: one thread that hands events to the rollouts, and their actions to its other parts.

mod main_loop;
mod notify;
mod parts;
mod reporter;
mod signals;
mod status;

pub use self::main_loop::run;
