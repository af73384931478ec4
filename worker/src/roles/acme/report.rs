//! What the master hears of an errand.

use instant_acme::{Error, Identifier, Problem};
use taberna_ipc::acme::{AcmeFailure, AcmeProgress};
use taberna_ipc::message::ToMaster;
use taberna_ipc::names::ServerName;
use tokio::sync::Notify;

use crate::startup::master_channel;

/// Tells the master how far we are, and waits until it has acted on that.
#[derive(Default)]
pub struct Reporter(Notify);

/// So that `?` takes the library's errors.
pub struct Failed(pub AcmeFailure);

impl Reporter {
    pub fn go_on(&self) {
        self.0.notify_one();
    }

    pub async fn report(&self, progress: AcmeProgress) {
        master_channel::tell_surely(&ToMaster::Acme(progress));
        self.0.notified().await;
    }
}

impl Failed {
    /// If the authority refuses, it will refuse this order again.
    pub fn for_good(error: Error) -> Self {
        let is_final = matches!(&error, Error::Api(problem) if problem.status.is_some_and(|status| status < 429));
        Self(AcmeFailure { is_final, ..Self::from(error).0 })
    }

    pub fn own(kind: &str, detail: impl std::fmt::Display) -> Self {
        Self(AcmeFailure { kind: kind.into(), detail: detail.to_string(), ..AcmeFailure::default() })
    }
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        match error {
            Error::Api(problem) => Self(describe(&problem)),
            Error::Json(error) => Self::own("", format_args!("its answer is not ACME ({error})")),
            Error::Timeout(_) => Self::own("", "it has not finished in time"),
            error => Self::own("", error),
        }
    }
}

pub fn describe(problem: &Problem) -> AcmeFailure {
    let kind =
        |kind: &Option<String>| kind.as_deref().and_then(|kind| kind.rsplit(':').next()).unwrap_or_default().to_owned();
    let parts = &problem.subproblems;
    let details = problem.detail.iter().chain(parts.iter().filter_map(|part| part.detail.as_ref()));
    AcmeFailure {
        kind: kind(parts.first().map_or(&problem.r#type, |part| &part.r#type)),
        detail: details.cloned().collect::<Vec<_>>().join(": "),
        names: parts.iter().filter_map(|part| part.identifier.as_ref().map(name_of)).collect(),
        ..AcmeFailure::default()
    }
}

pub fn name_of(identifier: &Identifier) -> ServerName {
    ServerName::new(&identifier.authorized(false).to_string())
}
