//! Converts the errors of instant-acme, and the problem documents of the ACME server, into an [`AcmeFailure`].
//!
//! The master shows a failure's text to the operator. "It" in these texts is the ACME server.

use std::fmt::Display;

use http::StatusCode;
use instant_acme::{Error, Identifier, Problem};
use taberna_ipc::acme::AcmeFailure;
use taberna_ipc::names::ServerName;

/// The `kind` of a failure that has no ACME problem type.
const NO_KIND: &str = "";

/// Why the ACME child's task failed. This wrapper exists so that `?` can convert the errors of instant-acme.
pub struct TaskError(pub AcmeFailure);

impl TaskError {
    /// Makes an error that does not come from a problem document.
    pub fn new(kind: &str, detail: impl Display) -> Self {
        Self(AcmeFailure { kind: kind.into(), detail: detail.to_string(), ..AcmeFailure::default() })
    }

    /// Converts the error of a request to finalize an order.
    ///
    /// A problem with a status below 429 is a refusal that the server would repeat, so the order cannot be continued.
    /// Any other error counts as temporary, such as a rate limit (429) or a server error (5xx).
    pub fn from_finalize_error(error: Error) -> Self {
        let is_final = match &error {
            Error::Api(problem) => problem.status.is_some_and(|status| status < StatusCode::TOO_MANY_REQUESTS.as_u16()),
            _ => false,
        };
        let Self(failure) = Self::from(error);
        Self(AcmeFailure { needs_new_order: is_final, ..failure })
    }
}

impl From<Error> for TaskError {
    fn from(error: Error) -> Self {
        match error {
            Error::Api(problem) => Self(failure_from_problem(&problem)),
            Error::Json(error) => Self::new(NO_KIND, format_args!("its answer is not ACME ({error})")),
            Error::Timeout(_) => Self::new(NO_KIND, "it has not finished in time"),
            error => Self::new(NO_KIND, error),
        }
    }
}

/// Converts a problem document (RFC 8555 §6.7). The failed names are those that its subproblems are about.
pub fn failure_from_problem(problem: &Problem) -> AcmeFailure {
    let mut details = Vec::new();
    if let Some(detail) = &problem.detail {
        details.push(detail.as_str());
    }
    let mut failed_names = Vec::new();
    for subproblem in &problem.subproblems {
        if let Some(detail) = &subproblem.detail {
            details.push(detail.as_str());
        }
        if let Some(identifier) = &subproblem.identifier {
            failed_names.push(to_server_name(identifier));
        }
    }
    AcmeFailure {
        kind: problem_kind(problem).to_owned(),
        detail: details.join(": "),
        failed_names,
        ..AcmeFailure::default()
    }
}

/// Returns the last part of a problem's type, such as `dns` for `urn:ietf:params:acme:error:dns`.
///
/// If there are subproblems, the type of the first one is used, because it is more specific.
pub fn problem_kind(problem: &Problem) -> &str {
    let problem_type = match problem.subproblems.first() {
        Some(subproblem) => &subproblem.r#type,
        None => &problem.r#type,
    };
    let Some(urn) = problem_type else { return NO_KIND };
    urn.rsplit(':').next().unwrap_or_default()
}

/// Converts an ACME identifier, which is a DNS name or an IP address.
pub fn to_server_name(identifier: &Identifier) -> ServerName {
    let is_wildcard = false;
    ServerName::new(&identifier.authorized(is_wildcard).to_string())
}
