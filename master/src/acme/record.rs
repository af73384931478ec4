//! The ACME state that is stored on disk, as JSON.
//!
//! Every later release must be able to read these files. So a new field needs a default, and no field may change its
//! name in the JSON. Times are seconds since 1970.

use serde::{Deserialize, Serialize};
use taberna_ipc::acme::ChallengeMethod;
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

/// The state of one vhost's orders. Its certificate and key are in separate files.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct VhostRecord {
    /// The names that the vhost had at the last attempt to get a certificate.
    pub names: Vec<ServerName>,
    /// When the last attempt began.
    pub attempted_at: Option<i64>,
    /// The number of attempts that have failed in a row. An attempt counts as failed until it has succeeded, so that a
    /// crash counts too.
    pub failures: u32,
    /// Why the last attempt failed, in words for the operator.
    pub error: Option<String>,
    /// The time until which the CA has asked us to wait, with `Retry-After`.
    #[serde(rename = "not_before")]
    pub blocked_until: i64,
    /// The challenge method that last succeeded.
    #[serde(rename = "method")]
    pub preferred_method: ChallengeMethod,
    #[serde(rename = "pending")]
    pub pending_order: Option<PendingOrder>,
    #[serde(rename = "advice")]
    pub renewal_info: Option<RenewalInfo>,
}

/// An order that has been begun and not finished. It is stored so that it can be resumed after a crash or an upgrade.
#[derive(Clone, Serialize, Deserialize)]
pub struct PendingOrder {
    pub names: Vec<ServerName>,
    /// The private key for the new certificate.
    #[serde(rename = "key")]
    pub key_pem: Zeroizing<String>,
    /// The certificate signing request, in DER.
    #[serde(rename = "request")]
    pub csr: Vec<u8>,
    pub method: ChallengeMethod,
    /// The order's URL at the CA. It is None until the CA has created the order.
    pub url: Option<String>,
    /// The challenges that the workers must answer for this order.
    pub challenges: Vec<Challenge>,
    /// How many times the end of the process has interrupted the order, or else [`Self::FAILED_ONCE`]. The count is
    /// incremented before each run of the order, because an interruption cannot be recorded when it happens.
    pub interruptions: u32,
}

/// The CA's advice on when to renew a certificate (ACME Renewal Information, RFC 9773).
#[derive(Clone, Serialize, Deserialize)]
pub struct RenewalInfo {
    /// The id of the certificate that the advice is for (RFC 9773 §4.1).
    #[serde(rename = "certificate")]
    pub renewal_id: String,
    /// None if the CA has given no usable advice.
    pub window: Option<RenewalWindow>,
    pub ask_again_at: i64,
}

/// The span of time in which a certificate should be renewed. In JSON it is the array `[start, end]`.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "(i64, i64)", into = "(i64, i64)")]
pub struct RenewalWindow {
    pub start: i64,
    pub end: i64,
}

/// The state of the limits on requests to the CA, for all vhosts together.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RateLimit {
    /// The state of a leaky bucket for orders: the time at which it will be empty. Each order moves this time later,
    /// and new orders wait while it is too far in the future.
    #[serde(rename = "paid_until")]
    pub bucket_empty_at: i64,
    /// The time until which all vhosts wait, after a `Retry-After` from the CA.
    #[serde(rename = "not_before")]
    pub blocked_until: i64,
}

/// The account at the CA.
#[derive(Serialize, Deserialize)]
pub struct AcmeAccount {
    /// A text that holds the account's key. The ACME child makes and reads it, and the master does not parse it.
    pub credentials: Zeroizing<String>,
}

impl PendingOrder {
    /// The value of `interruptions` for an order that has failed, but that the CA may still finish.
    pub const FAILED_ONCE: u32 = u32::MAX;
}

impl From<(i64, i64)> for RenewalWindow {
    fn from((start, end): (i64, i64)) -> Self {
        Self { start, end }
    }
}

impl From<RenewalWindow> for (i64, i64) {
    fn from(window: RenewalWindow) -> Self {
        (window.start, window.end)
    }
}
