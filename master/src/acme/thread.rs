//! The main loop of the ACME thread. It runs the step that is due first, for one vhost at a time, and sleeps when no
//! step is due. A step loads a vhost's files, orders its certificate, or asks the CA when to renew it.
//!
//! This thread may block on the disk and on child processes. It talks to the master's loop only through the
//! [`Mailbox`]. Times are seconds since 1970.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::clock::{AT_ONCE, NEVER, now};
use super::mailbox::Mailbox;
use super::plan::AcmePlan;
use super::record::RateLimit;
use super::schedule::{ScheduledStep, Step};
use super::store::{RATE_LIMIT_FILE, Store};
use super::task::VhostTask;
use super::vhosts::{LocalError, VhostTable};
use crate::certificates::VhostId;

/// How long to wait after the state folder or one of its files could not be used.
const RETRY_DELAY_SECONDS: i64 = 5;
/// The thread reads the wall clock again after this long, because the clock may be set, or the machine may be
/// suspended.
const MAX_SLEEP_SECONDS: i64 = 60;

/// What the thread has read from one CA's state folder.
#[derive(Default)]
struct ThreadState {
    /// None until the folder has been opened.
    folder: Option<OpenFolder>,
    vhosts: VhostTable,
}

struct OpenFolder {
    store: Store,
    rate_limit: RateLimit,
}

/// Runs the ACME thread. It never returns.
pub fn run(mailbox: &Mailbox) {
    let mut state = ThreadState::default();
    let mut plan: Option<AcmePlan> = None;
    let mut next_step_at = AT_ONCE;
    loop {
        let sleep_seconds = next_step_at.saturating_sub(now()).clamp(0, MAX_SLEEP_SECONDS);
        if let Some(update) = mailbox.wait_for_plan(Duration::from_secs(sleep_seconds as u64)) {
            state.switch_plan(plan.as_ref(), update.plan.as_ref());
            plan = update.plan;
            state.publish(mailbox, plan.as_ref());
        }
        let result = match &plan {
            Some(plan) => state.run_next_step(mailbox, plan),
            None => Ok(NEVER),
        };
        let fault = result.as_ref().err().map(|error| format!("{error:#}"));
        set_fault(mailbox, fault);
        next_step_at = result.unwrap_or(now() + RETRY_DELAY_SECONDS);
    }
}

/// Stores or clears the problem that keeps all vhosts from ordering. It logs the problem unless that is a repetition.
fn set_fault(mailbox: &Mailbox, fault: Option<String>) {
    let previous_fault = std::mem::replace(&mut mailbox.lock().fault, fault.clone());
    if fault != previous_fault
        && let Some(error) = fault
    {
        tracing::error!(error, "cannot order certificates");
    }
}

impl ThreadState {
    /// Drops the state that the new plan does not need. That is all of it, unless both plans use the same folder.
    fn switch_plan(&mut self, old_plan: Option<&AcmePlan>, new_plan: Option<&AcmePlan>) {
        if let Some(old_plan) = old_plan
            && let Some(new_plan) = new_plan
            && old_plan.folder == new_plan.folder
        {
            self.vhosts.loaded.retain(|vhost_id, _| new_plan.vhosts.contains_key(vhost_id));
            self.vhosts.local_errors.retain(|vhost_id, _| new_plan.vhosts.contains_key(vhost_id));
            self.vhosts.reloaded_at = Some(now());
        } else {
            *self = Self::default();
        }
    }

    /// Runs one step if any is due, and returns the time at which to call this again. An error means that the state
    /// folder cannot be used at all.
    fn run_next_step(&mut self, mailbox: &Mailbox, plan: &AcmePlan) -> Result<i64> {
        let folder = match &mut self.folder {
            Some(folder) => folder,
            None => self.folder.insert(OpenFolder::open(&plan.folder)?),
        };
        let Some((vhost_id, ScheduledStep { step, due_at })) = self.vhosts.next_step(plan, folder.rate_limit) else {
            return Ok(NEVER);
        };
        if due_at > now() {
            return Ok(due_at);
        }

        let mut vhost = self.vhosts.loaded.remove(vhost_id).unwrap_or_default();
        let mut task = VhostTask {
            plan,
            store: &folder.store,
            rate_limit: &mut folder.rate_limit,
            mailbox,
            vhost_id,
            vhost: &mut vhost,
        };
        let result = match step {
            Step::Load => task.load(),
            Step::Order => task.order(),
            Step::FetchRenewalInfo => task.fetch_renewal_info(),
        };
        // A vhost that could not be loaded stays out of the table, so that its next step is to load it again.
        let is_loaded = step != Step::Load || result.is_ok();
        if is_loaded {
            self.vhosts.loaded.insert(vhost_id.clone(), vhost);
        }
        self.record_step_result(vhost_id, result);

        // Thousands of vhosts may be loaded one after another, so they are published together after the last.
        if step != Step::Load || self.vhosts.has_tried_to_load_all(plan) {
            self.publish(mailbox, Some(plan));
        }
        Ok(AT_ONCE)
    }

    /// Stores or clears a vhost's local error. It logs the error unless that is a repetition.
    fn record_step_result(&mut self, vhost_id: &VhostId, result: Result<()>) {
        let Err(error) = result else {
            self.vhosts.local_errors.remove(vhost_id);
            return;
        };
        let message = format!("{error:#}; see that taberna can write to server.acme.state_dir");
        let local_error = LocalError { message: message.clone(), retry_at: now() + RETRY_DELAY_SECONDS };
        let previous_error = self.vhosts.local_errors.insert(vhost_id.clone(), local_error);
        if previous_error.is_none_or(|previous| previous.message != message) {
            tracing::error!(vhost = vhost_id.first_name.as_str(), error = message, "cannot order a certificate");
        }
    }

    /// Gives the master's loop the certificates and the status of all vhosts.
    fn publish(&self, mailbox: &Mailbox, plan: Option<&AcmePlan>) {
        let rate_limit = self.folder.as_ref().map(|folder| folder.rate_limit).unwrap_or_default();
        let mut contents = mailbox.lock();
        let mut order_statuses = BTreeMap::new();
        if let Some(plan) = plan {
            for (vhost_id, names) in &plan.vhosts {
                order_statuses.insert(vhost_id.clone(), self.vhosts.order_status(vhost_id, names, rate_limit));
            }
        }
        contents.order_statuses = order_statuses;
        contents.credentials.identities = self.vhosts.identities();
        mailbox.announce_new_credentials(&mut contents);
    }
}

impl OpenFolder {
    fn open(path: &Path) -> Result<Self> {
        let store = Store::open(path)?;
        let rate_limit = store.read_json(Path::new(RATE_LIMIT_FILE))?.unwrap_or_default();
        Ok(Self { store, rate_limit })
    }
}
