//! The interface through which the master's loop controls the ACME thread, which orders and renews certificates.
//!
//! No call here waits for the disk or the CA. The loop must call [`AcmeManager::take_new_credentials`] each time that
//! it is woken, and after each [`AcmeManager::set_plan`].

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mailbox::{Mailbox, OrderStatus};
use super::plan::AcmePlan;
use super::thread;
use crate::certificates::{AcmeCredentials, VhostId};
use crate::loop_waker::LoopWaker;

/// A handle to the ACME thread. The thread is started when a plan first needs it, and runs until the process ends.
#[derive(Clone)]
pub struct AcmeManager {
    mailbox: Arc<Mailbox>,
}

impl AcmeManager {
    /// The ACME thread will use `loop_waker` when there are new certificates or challenges.
    pub fn new(loop_waker: LoopWaker) -> Self {
        Self { mailbox: Arc::new(Mailbox::new(loop_waker)) }
    }

    /// Gives the ACME thread a new plan, which it reads after its current step. None means that no vhost uses ACME.
    pub fn set_plan(&self, plan: Option<AcmePlan>) {
        let mut contents = self.mailbox.lock();
        if !contents.is_thread_started
            && let Some(plan) = &plan
        {
            // The workers need the challenges of interrupted orders now, before the thread has read anything.
            contents.credentials.challenges = plan.pending_challenges.clone();
            contents.has_new_credentials = true;

            let mailbox = Arc::clone(&self.mailbox);
            match std::thread::Builder::new().name("taberna-acme".into()).spawn(move || thread::run(&mailbox)) {
                Ok(_) => {
                    contents.is_thread_started = true;
                    contents.fault = None;
                }
                Err(error) => contents.fault = Some(format!("cannot start ordering certificates: {error}; reload")),
            }
        }
        self.mailbox.post_plan(&mut contents, plan);
    }

    /// Returns all of ACME's certificates, keys and challenges, if any may have changed since the last call.
    pub fn take_new_credentials(&self) -> Option<AcmeCredentials> {
        let mut contents = self.mailbox.lock();
        if !contents.has_new_credentials {
            return None;
        }
        contents.has_new_credentials = false;
        Some(contents.credentials.clone())
    }

    /// Returns the status of each vhost that uses ACME.
    pub fn order_statuses(&self) -> BTreeMap<VhostId, OrderStatus> {
        self.mailbox.lock().order_statuses.clone()
    }

    /// Returns the problem that keeps all vhosts from ordering, such as a state folder that cannot be written.
    pub fn fault(&self) -> Option<String> {
        self.mailbox.lock().fault.clone()
    }
}
