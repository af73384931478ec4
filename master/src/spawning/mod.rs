//! Starts child processes, kills them and reaps them.
//!
//! A child must be reaped by the thread that started it. The master's loop reaps its children with [`reap_any`]. Any
//! other thread must use [`Child::kill_and_wait`].

mod child;
mod executable;
pub mod one_shot;

pub use self::child::{Child, Exit, reap_any};
pub use self::executable::{CHILD_ARGUMENT, Executable};
