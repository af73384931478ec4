//! The ACME thread's table of vhosts: what it has loaded from the disk, and which vhost has the next step.
//!
//! Only the ACME thread uses the table. Times are seconds since 1970.

use std::collections::BTreeMap;

use taberna_ipc::names::ServerName;

use super::clock::now;
use super::mailbox::OrderStatus;
use super::plan::AcmePlan;
use super::record::{RateLimit, VhostRecord};
use super::schedule::{ScheduledStep, Step, VhostSchedule};
use crate::certificates::{Identity, VhostId};

#[derive(Default)]
pub struct VhostTable {
    /// The vhosts whose files have been read.
    pub loaded: BTreeMap<VhostId, VhostState>,
    /// The vhosts whose last step failed on this machine, typically because a file cannot be read or written.
    pub local_errors: BTreeMap<VhostId, LocalError>,
    /// When the configuration was last reloaded, if it was.
    pub reloaded_at: Option<i64>,
}

#[derive(Default)]
pub struct VhostState {
    pub record: VhostRecord,
    /// The best certificate that the vhost has from the CA, with its private key.
    pub identity: Option<Identity>,
}

pub struct LocalError {
    pub message: String,
    /// The vhost gets no step before this time.
    pub retry_at: i64,
}

/// The order in which vhosts get their steps. The lowest comes first, and the fields are compared from top to bottom.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Priority {
    /// When the step can start. This is now for all steps that are overdue, so the next fields decide among those.
    start_at: i64,
    /// A vhost that needs a certificate comes before one that only needs renewal information.
    step: Step,
    /// A vhost that keeps failing comes after the others.
    last_attempt_at: Option<i64>,
}

impl VhostTable {
    /// Returns the vhost of `plan` whose step comes next, and that step. The step may not be due yet.
    pub fn next_step<'a>(&self, plan: &'a AcmePlan, rate_limit: RateLimit) -> Option<(&'a VhostId, ScheduledStep)> {
        let steps = plan.vhosts.iter().map(|(vhost_id, names)| (vhost_id, self.step_for(vhost_id, names, rate_limit)));
        steps.min_by_key(|(vhost_id, scheduled)| Priority {
            start_at: scheduled.due_at.max(now()),
            step: scheduled.step,
            last_attempt_at: self.loaded.get(*vhost_id).and_then(|vhost| vhost.record.attempted_at),
        })
    }

    fn step_for(&self, vhost_id: &VhostId, names: &[ServerName], rate_limit: RateLimit) -> ScheduledStep {
        let mut scheduled = match self.loaded.get(vhost_id) {
            Some(vhost) => vhost.schedule(names, self.reloaded_at).next_step(rate_limit),
            None => ScheduledStep { step: Step::Load, due_at: i64::MIN },
        };
        if let Some(error) = self.local_errors.get(vhost_id) {
            scheduled.due_at = scheduled.due_at.max(error.retry_at);
        }
        scheduled
    }

    /// Returns true if each vhost of `plan` has been loaded, or has failed to load.
    pub fn has_tried_to_load_all(&self, plan: &AcmePlan) -> bool {
        plan.vhosts
            .keys()
            .all(|vhost_id| self.loaded.contains_key(vhost_id) || self.local_errors.contains_key(vhost_id))
    }

    /// Returns the status of a vhost that has these `names` in the configuration.
    pub fn order_status(&self, vhost_id: &VhostId, names: &[ServerName], rate_limit: RateLimit) -> OrderStatus {
        let mut status = OrderStatus::default();
        if let Some(vhost) = self.loaded.get(vhost_id) {
            let next_order_at = vhost.schedule(names, self.reloaded_at).next_order_time(rate_limit);
            status.next_attempt = Some(next_order_at.max(now()));
            // Failures from a time when the vhost had other names no longer count.
            if vhost.record.names == names {
                status.failures = vhost.record.failures;
                status.error = vhost.record.error.clone();
            }
        }
        if let Some(error) = self.local_errors.get(vhost_id) {
            status.error = Some(error.message.clone());
        }
        status
    }

    /// Returns the certificate and key of each vhost that has one.
    pub fn identities(&self) -> BTreeMap<VhostId, Identity> {
        let mut identities = BTreeMap::new();
        for (vhost_id, vhost) in &self.loaded {
            if let Some(identity) = &vhost.identity {
                identities.insert(vhost_id.clone(), identity.clone());
            }
        }
        identities
    }
}

impl VhostState {
    pub fn schedule<'a>(&'a self, names: &'a [ServerName], reloaded_at: Option<i64>) -> VhostSchedule<'a> {
        let certificate = self.identity.as_ref().map(|identity| &*identity.certificate);
        VhostSchedule { names, certificate, record: &self.record, reloaded_at }
    }
}
