//! The messages for the operator that arise while a plan is made.

use crate::faults::Faults;

/// The problems that have been found so far, by how much they matter.
pub struct Diagnostics<'a> {
    /// Faults that keep the whole plan from running.
    pub fatal: &'a mut Faults,
    /// Faults that affect only a part, such as one tenant or one renewed certificate. The rest of the plan can run, so
    /// one tenant's mistake does not hold up the others.
    pub non_fatal: Faults,
    /// Things that are allowed, but are probably not what the operator meant.
    pub warnings: Vec<String>,
}
