//! What is said to and by the child that talks to a certificate authority. It does one errand, and exits.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::certificate::Challenge;
use crate::names::ServerName;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    pub directory: String,
    /// For the authority's own TLS, in PEM.
    pub roots: Vec<u8>,
    pub email: Option<String>,
    pub profile: Option<String>,
    /// An external account's id, and the file with its key.
    pub binding: Option<(String, Zeroizing<Vec<u8>>)>,
}

#[derive(Serialize, Deserialize)]
pub struct AcmeStart {
    pub authority: Authority,
    /// As [`AcmeProgress::Account`] gave it. Without one, an account is made.
    pub account: Option<Zeroizing<String>>,
    pub task: AcmeTask,
}

#[derive(Serialize, Deserialize)]
pub enum AcmeTask {
    Order(Order),
    /// When to renew the certificate with this id (RFC 9773).
    AskRenewal(String),
}

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub names: Vec<ServerName>,
    /// A keeper has made it, and keeps the key from this child.
    pub request: Vec<u8>,
    /// That of an order which was begun before.
    pub url: Option<String>,
    pub replaces: Option<String>,
    pub method: ChallengeMethod,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ChallengeMethod {
    #[default]
    TlsAlpn,
    Http,
}

/// The child goes on once the master has acted on it, and said `Activate`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum AcmeProgress {
    Account(Zeroizing<String>),
    Ordered(String),
    Challenge(Challenge),
    /// It is about to tell the authority that all challenges can be fetched.
    Challenged,
}

#[derive(Serialize, Deserialize)]
pub enum AcmeOutcome {
    /// In PEM.
    Chain(String),
    /// Times are seconds since 1970.
    Window {
        start: i64,
        end: i64,
        ask_again_in: u64,
    },
    Failed(AcmeFailure),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct AcmeFailure {
    /// The end of an ACME problem's type, such as `rateLimited`. Empty for other errors.
    pub kind: String,
    pub detail: String,
    /// Those that the authority has refused, or could not validate.
    pub names: Vec<ServerName>,
    /// In seconds.
    pub retry_after: Option<u64>,
    /// The order cannot be taken up again.
    pub is_final: bool,
}
