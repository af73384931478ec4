//! Starting processes, and holding on to them.

mod child;
pub mod errand;
mod executable;

pub use self::child::{Child, Exit, reap_any};
pub use self::executable::{CHILD_ARGUMENT, Executable};
