//! The messages to and from the ACME child, which gets certificates from a certificate authority (CA) by RFC 8555.
//!
//! The ACME child is a one-shot child: it does one [`AcmeTask`] and exits. It starts with an [`AcmeStart`], may send
//! some [`AcmeProgress`] messages, and ends with an [`AcmeOutcome`]. It reads from the network, so the master must
//! check everything that it sends.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::certificate::Challenge;
use crate::names::ServerName;

/// The `kind` of an [`AcmeFailure`] if the stored account's credentials cannot be parsed.
pub const DAMAGED_ACCOUNT: &str = "damagedAccount";

/// Everything that the ACME child is given when it starts.
#[derive(Serialize, Deserialize)]
pub struct AcmeStart {
    pub server: AcmeServer,
    /// The credentials from an earlier [`AcmeProgress::AccountCreated`]. They are None only for an order, and the child
    /// then creates an account.
    pub account_credentials: Option<Zeroizing<String>>,
    pub task: AcmeTask,
}

/// The CA's ACME server and how to use it, as configured in `[server.acme]`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AcmeServer {
    /// The URL of the server's directory object (RFC 8555 §7.1.1).
    pub directory_url: String,
    /// The root certificates against which the server's own HTTPS certificate is verified.
    pub trusted_roots_pem: Vec<u8>,
    /// The contact address for a new account.
    pub email: Option<String>,
    /// The kind of certificate to order, by the CA's name for it, such as `shortlived`.
    pub profile: Option<String>,
    /// The existing account to which a new ACME account is bound, if one is configured.
    pub external_account: Option<ExternalAccount>,
}

/// The credentials for external account binding (RFC 8555 §7.3.4), which ties a new ACME account to an account that the
/// operator already has with the CA.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ExternalAccount {
    /// The id by which the CA knows the key.
    pub key_id: String,
    /// The unparsed contents of the file that holds the key in base64.
    pub key_file_contents: Zeroizing<Vec<u8>>,
}

/// The one thing that an ACME child does before it exits.
#[derive(Serialize, Deserialize)]
pub enum AcmeTask {
    /// Order a certificate. The outcome is [`AcmeOutcome::CertificateChain`].
    Order(OrderRequest),
    /// Ask when to renew the certificate that has this renewal id (RFC 9773). The outcome is
    /// [`AcmeOutcome::RenewalWindow`].
    GetRenewalInfo(String),
}

/// Describes the certificate that the ACME child is to order.
#[derive(Serialize, Deserialize)]
pub struct OrderRequest {
    pub names: Vec<ServerName>,
    /// The certificate signing request, in DER. Another child, a keeper, has made it, so the ACME child never sees the
    /// certificate's private key.
    pub csr: Vec<u8>,
    /// The URL of an unfinished order from an earlier attempt. The child continues that order if the CA still has it.
    pub resume_url: Option<String>,
    /// The renewal id of the certificate that the new one replaces (RFC 9773 §5).
    pub replaces: Option<String>,
    /// The type of challenge to use where there is a choice.
    pub preferred_challenge: ChallengeMethod,
}

/// How the CA validates that we control a name. The variants' names are stored in the ACME state on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ChallengeMethod {
    /// tls-alpn-01 (RFC 8737), on port 443.
    #[default]
    TlsAlpn,
    /// http-01 (RFC 8555 §8.3), on port 80.
    Http,
}

/// A step that the master must store or act on. The child waits after each one, until the master sends
/// [`ToChild::Activate`](crate::message::ToChild::Activate).
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum AcmeProgress {
    /// The child has created an account. These are its credentials, which the master stores without parsing them.
    AccountCreated(Zeroizing<String>),
    /// The child has created an order, which has this URL.
    OrderCreated(String),
    /// The workers will have to answer this challenge.
    Challenge(Challenge),
    /// No more challenges follow. The master must now give them to the workers, because the child's next step is to
    /// ask the CA to validate them.
    AllChallengesSent,
}

/// The result of an [`AcmeTask`].
#[derive(Serialize, Deserialize)]
pub enum AcmeOutcome {
    /// The new certificate and its intermediates, in PEM.
    CertificateChain(String),
    /// The period in which the CA suggests to renew. `start` and `end` are in seconds since 1970.
    RenewalWindow {
        start: i64,
        end: i64,
        /// How long to wait before asking for the window again.
        retry_after_seconds: u64,
    },
    Failed(AcmeFailure),
}

/// Why an [`AcmeTask`] failed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct AcmeFailure {
    /// The last part of the ACME problem type (RFC 8555 §6.7), such as `rateLimited`. For an error that does not come
    /// from the CA, it is empty or a name of taberna's own, such as `damagedAccount`.
    pub kind: String,
    /// An explanation for the operator.
    pub detail: String,
    /// The names that the CA has refused, or could not validate.
    pub failed_names: Vec<ServerName>,
    /// The delay that the CA has asked for in a `Retry-After` header.
    pub retry_after_seconds: Option<u64>,
    /// Whether the order cannot be continued, so that the next attempt needs a new order.
    pub needs_new_order: bool,
}
