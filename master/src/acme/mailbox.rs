//! The data that the master's loop and the ACME thread pass to each other.
//!
//! The loop leaves each new plan here. The thread leaves certificates, challenges and status, and wakes the loop. The
//! loop takes the lock, so the thread must do no I/O while it holds the lock.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use taberna_ipc::certificate::Challenge;

use super::plan::AcmePlan;
use crate::certificates::{AcmeCredentials, VhostChallenge, VhostId};
use crate::loop_waker::LoopWaker;

pub struct Mailbox {
    contents: Mutex<MailboxContents>,
    /// Notified when `plan_update` has been set.
    plan_updated: Condvar,
    loop_waker: LoopWaker,
}

#[derive(Default)]
pub struct MailboxContents {
    pub is_thread_started: bool,
    /// The latest plan, until the ACME thread takes it.
    pub plan_update: Option<PlanUpdate>,
    /// The certificates, keys and challenges for the children.
    pub credentials: AcmeCredentials,
    /// Whether `credentials` may have changed since the loop last took a copy.
    pub has_new_credentials: bool,
    pub order_statuses: BTreeMap<VhostId, OrderStatus>,
    /// The problem that keeps all vhosts from ordering, if there is one.
    pub fault: Option<String>,
}

/// The ACME part of a configuration that has just become active.
pub struct PlanUpdate {
    /// None if no vhost uses ACME.
    pub plan: Option<AcmePlan>,
}

/// The state of one vhost's orders, for `taberna status` and the metrics.
#[derive(Clone, Default)]
pub struct OrderStatus {
    /// When the next order is due, in seconds since 1970. It is None until the vhost's record has been read.
    pub next_attempt: Option<i64>,
    /// The number of attempts that have failed in a row.
    pub failures: u32,
    /// The latest problem, in words for the operator.
    pub error: Option<String>,
}

impl Mailbox {
    pub fn new(loop_waker: LoopWaker) -> Self {
        Self { contents: Mutex::default(), plan_updated: Condvar::new(), loop_waker }
    }

    pub fn lock(&self) -> MutexGuard<'_, MailboxContents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Leaves `plan` for the ACME thread, and wakes it. This replaces a plan that the thread has not taken yet.
    pub fn post_plan(&self, contents: &mut MailboxContents, plan: Option<AcmePlan>) {
        contents.plan_update = Some(PlanUpdate { plan });
        self.plan_updated.notify_one();
    }

    /// Takes the new plan. If there is none yet, it first waits up to `timeout` for one.
    pub fn wait_for_plan(&self, timeout: Duration) -> Option<PlanUpdate> {
        let wait_result =
            self.plan_updated.wait_timeout_while(self.lock(), timeout, |contents| contents.plan_update.is_none());
        let (mut contents, _) = wait_result.unwrap_or_else(PoisonError::into_inner);
        contents.plan_update.take()
    }

    /// Replaces the challenges that the workers answer for one vhost. It does not wait until the workers have them.
    pub fn publish_challenges(&self, vhost_id: &VhostId, challenges: &[Challenge]) {
        let mut contents = self.lock();
        let published = &mut contents.credentials.challenges;
        published.retain(|entry| entry.vhost_id != *vhost_id);
        for challenge in challenges {
            published.push(VhostChallenge { vhost_id: vhost_id.clone(), challenge: challenge.clone() });
        }
        self.announce_new_credentials(&mut contents);
    }

    /// Marks the credentials as changed, and wakes the master's loop, which then sends them to the children.
    pub fn announce_new_credentials(&self, contents: &mut MailboxContents) {
        contents.has_new_credentials = true;
        self.loop_waker.wake();
    }
}
