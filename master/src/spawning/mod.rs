//! Starting processes, and holding on to them.

mod child;
mod executable;
pub mod one_shot;

pub use self::child::{Child, Exit, reap_any};
pub use self::executable::{CHILD_ARGUMENT, Executable};
