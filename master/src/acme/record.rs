//! What is remembered between runs, as JSON. Every later release must read it: add fields with defaults. Times are
//! seconds since 1970.

use serde::{Deserialize, Serialize};
use taberna_ipc::acme::ChallengeMethod;
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

/// Of one vhost. Its certificate and key are in files beside it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// Those that the last attempt was for.
    pub names: Vec<ServerName>,
    pub attempted_at: Option<i64>,
    /// In a row. An attempt counts as one until it has succeeded, so that a crash does too.
    pub failures: u32,
    pub error: Option<String>,
    /// What `Retry-After` has asked for.
    pub not_before: i64,
    /// The one that last worked.
    pub method: ChallengeMethod,
    pub pending: Option<Pending>,
    pub advice: Option<Advice>,
}

/// An order that may be taken up again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pending {
    pub names: Vec<ServerName>,
    pub key: Zeroizing<String>,
    pub request: Vec<u8>,
    pub method: ChallengeMethod,
    pub url: Option<String>,
    pub challenges: Vec<Challenge>,
    /// How often it has been cut short by the end of the process.
    pub interruptions: u32,
}

/// The authority's, on when to renew (RFC 9773).
#[derive(Clone, Serialize, Deserialize)]
pub struct Advice {
    pub certificate: String,
    pub window: Option<(i64, i64)>,
    pub ask_again_at: i64,
}

/// Of all vhosts together.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Pace {
    /// Each order moves it on.
    pub paid_until: i64,
    pub not_before: i64,
}

/// The ACME child's own text, which the master does not parse.
#[derive(Serialize, Deserialize)]
pub struct Account {
    pub credentials: Zeroizing<String>,
}
