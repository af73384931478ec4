//! Runs the ACME child, which is the sandboxed process that talks to the CA, and handles its progress messages.
//!
//! The child reads network bytes, so it is not trusted. Each message is checked before it is stored or passed to the
//! workers. After each message, the child waits until the message has been handled. Only the ACME thread runs this
//! code.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use taberna_ipc::acme::{AcmeOutcome, AcmeProgress, AcmeStart, AcmeTask};
use taberna_ipc::certificate::Challenge;

use super::VhostTask;
use crate::acme::record::{AcmeAccount, PendingOrder};
use crate::acme::store::ACCOUNT_FILE;

/// The longest key authorization, which is the answer to a challenge (RFC 8555 §8.1).
const MAX_KEY_AUTHORIZATION_BYTES: usize = 300;
/// The time that the master's loop gets to see new challenges and send them to the workers.
const CHALLENGE_PROPAGATION_DELAY: Duration = Duration::from_millis(300);
const UNEXPECTED_MESSAGE: &str = "the ACME child has spoken out of turn";

/// The child may send each of these messages at most once. A field is true while its message is still allowed.
struct AllowedMessages {
    /// The credentials of a new account. They are allowed only if there is no account yet.
    new_account: bool,
    /// The URL of a new order.
    order_url: bool,
}

impl VhostTask<'_> {
    /// Runs one task in a new ACME child, and returns its outcome. If there is no account yet, the child registers one
    /// for an order, and any other task fails.
    pub(super) fn run_acme_child(&mut self, task: AcmeTask) -> Result<AcmeOutcome> {
        let stored_account: Option<AcmeAccount> = self.store.read_json(Path::new(ACCOUNT_FILE))?;
        let account = stored_account.map(|account| account.credentials);
        let is_order = matches!(task, AcmeTask::Order(_));
        ensure!(account.is_some() || is_order, "there is no account");

        let mut allowed = AllowedMessages { new_account: account.is_none(), order_url: true };
        let plan = self.plan;
        let start = AcmeStart { server: plan.ca.clone(), account_credentials: account, task };
        plan.runner.run_acme_task(start, |progress| {
            // Only an order has progress to report.
            ensure!(is_order, UNEXPECTED_MESSAGE);
            self.handle_progress(progress, &mut allowed)
        })
    }

    fn handle_progress(&mut self, progress: AcmeProgress, allowed: &mut AllowedMessages) -> Result<()> {
        match progress {
            AcmeProgress::AccountCreated(credentials) => {
                ensure!(allowed.new_account, UNEXPECTED_MESSAGE);
                allowed.new_account = false;
                self.store.write_json(Path::new(ACCOUNT_FILE), &AcmeAccount { credentials })
            }
            AcmeProgress::OrderCreated(url) => {
                ensure!(allowed.order_url, UNEXPECTED_MESSAGE);
                allowed.order_url = false;
                self.expect_pending_order()?.url = Some(url);
                self.save_record()
            }
            // The challenges are saved and published together, after the last one.
            AcmeProgress::Challenge(challenge) => add_challenge(self.expect_pending_order()?, challenge),
            // The child has sent all challenges, and is about to ask the CA to validate them.
            AcmeProgress::AllChallengesSent => {
                let order = self.vhost.record.pending_order.as_ref().context(UNEXPECTED_MESSAGE)?;
                self.mailbox.publish_challenges(self.vhost_id, &order.challenges);
                std::thread::sleep(CHALLENGE_PROPAGATION_DELAY);
                self.save_record()
            }
        }
    }

    /// Returns the order that a message of the child is about. If there is none, the child should not have sent it.
    fn expect_pending_order(&mut self) -> Result<&mut PendingOrder> {
        self.vhost.record.pending_order.as_mut().context(UNEXPECTED_MESSAGE)
    }
}

/// Checks a challenge from the ACME child, and adds it to `order`. It replaces an earlier challenge for the same name.
fn add_challenge(order: &mut PendingOrder, challenge: Challenge) -> Result<()> {
    // A key authorization is two base64url strings with a dot between them.
    let is_valid_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let is_well_formed = challenge.key_authorization.bytes().all(is_valid_byte)
        && challenge.key_authorization.len() <= MAX_KEY_AUTHORIZATION_BYTES;
    ensure!(is_well_formed, "a challenge's token is malformed");
    ensure!(order.names.contains(&challenge.name), "a challenge is for a name that was not ordered");
    order.challenges.retain(|earlier| earlier.name != challenge.name);
    order.challenges.push(challenge);
    Ok(())
}
