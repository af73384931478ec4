//! Interprets a failed order: which names have caused the failure, and what the operator can do about it.
//!
//! A failure's `kind` is the last part of an ACME error type (RFC 8555 §6.7), or one of taberna's own: a constant here,
//! or [`DAMAGED_ACCOUNT`]. Most failures come from the CA by way of the ACME child, so a failure's text and names are
//! not trusted.

use taberna_ipc::acme::{AcmeFailure, ChallengeMethod, DAMAGED_ACCOUNT};
use taberna_ipc::names::ServerName;

/// The kind of failure when the keeper, the child that makes the private key, has failed.
pub const KEEPER_FAILED: &str = "keeper";
/// The kind of failure when the ACME child has not given a proper answer.
pub const ACME_CHILD_FAILED: &str = "child";
/// The kind of failure when the CA has issued a certificate that cannot be used.
pub const UNUSABLE_CERTIFICATE: &str = "certificate";
/// The kind of failure when there is no ACME error, as when the CA cannot be reached.
const NO_ACME_ERROR: &str = "";

const MAX_DETAIL_BYTES: usize = 600;
const MAX_LISTED_NAMES: usize = 5;

/// Returns one line for the operator: the names that failed, the cause, and the likely remedy. `method` is the
/// challenge method that the order used.
pub fn explain(failure: &AcmeFailure, method: ChallengeMethod) -> String {
    let names: Vec<&str> = failure.failed_names.iter().take(MAX_LISTED_NAMES).map(|name| name.as_str()).collect();
    let prefix = if names.is_empty() { String::new() } else { format!("{}: ", names.join(", ")) };
    let detail = &failure.detail[..failure.detail.floor_char_boundary(MAX_DETAIL_BYTES)];
    let remedy = remedy(failure, method);
    format!("{prefix}{detail}; {remedy}").replace(char::is_control, " ")
}

fn remedy(failure: &AcmeFailure, method: ChallengeMethod) -> String {
    let port = if method == ChallengeMethod::Http { 80 } else { 443 };
    // CAs differ in the error type that they give for a port that does not answer, so this also looks at their text.
    let is_unreachable = !failure.failed_names.is_empty() && failure.detail.contains("Failed to connect");
    let kind = if is_unreachable { "connection" } else { failure.kind.as_str() };
    match kind {
        "dns" => "give the name an A or AAAA record that points at this machine".into(),
        "connection" => format!(
            "open TCP port {port} to the internet, and see that the name's A and AAAA records point at this machine"
        ),
        "unauthorized" | "incorrectResponse" | "tls" if !failure.failed_names.is_empty() => format!(
            "another server has answered on port {port}; point the name's A and AAAA records at this machine, with no proxy in front"
        ),
        "caa" => "add this authority to the domain's CAA records".into(),
        "rateLimited" => "the authority's rate limit is reached; wait, and keep the state folder between runs".into(),
        "rejectedIdentifier" if failure.failed_names.iter().any(ServerName::is_ip_address) => {
            "for an address, set server.acme.profile to one that allows it, such as \"shortlived\"".into()
        }
        "rejectedIdentifier" | "unsupportedIdentifier" => {
            "the authority does not certify this name; correct it, or take it out".into()
        }
        "externalAccountRequired" => {
            "set server.acme.eab to the key id and the key that the authority has given you".into()
        }
        "invalidContact" | "unsupportedContact" => "correct server.acme.email".into(),
        "invalidProfile" => "correct server.acme.profile".into(),
        "accountDoesNotExist" | DAMAGED_ACCOUNT => {
            "the account is set aside, and the next attempt makes another".into()
        }
        NO_ACME_ERROR => {
            "see that this machine can reach server.acme.directory, and trusts its certificate (server.acme.ca_file)"
                .into()
        }
        ACME_CHILD_FAILED | KEEPER_FAILED | UNUSABLE_CERTIFICATE => "it will be tried again".into(),
        _ => "see what the authority says of this error".into(),
    }
}

/// Returns true if the CA refuses the names themselves, so that no challenge method can succeed.
pub fn is_refused_by_policy(failure: &AcmeFailure) -> bool {
    matches!(failure.kind.as_str(), "rejectedIdentifier" | "unsupportedIdentifier" | "caa")
}

/// Returns true if the CA does not know the stored account, or the ACME child cannot parse it.
pub fn is_account_unusable(failure: &AcmeFailure) -> bool {
    matches!(failure.kind.as_str(), "accountDoesNotExist" | DAMAGED_ACCOUNT)
}

pub fn is_rate_limited(failure: &AcmeFailure) -> bool {
    failure.kind == "rateLimited"
}

/// Returns those of `ordered_names` that have caused the failure, as far as that can be found out.
///
/// Let's Encrypt lists the names only if it refuses several. It mentions a single refused name only in the error's
/// text, and a refused IP address not at all.
pub fn failed_names(failure: &AcmeFailure, ordered_names: &[ServerName]) -> Vec<ServerName> {
    let listed = select(ordered_names, |name| failure.failed_names.contains(name));
    if !listed.is_empty() || !is_refused_by_policy(failure) {
        return listed;
    }
    let mentioned = select(ordered_names, |name| mentions(&failure.detail, name));
    if !mentioned.is_empty() {
        return mentioned;
    }
    select(ordered_names, ServerName::is_ip_address)
}

fn select(names: &[ServerName], predicate: impl Fn(&ServerName) -> bool) -> Vec<ServerName> {
    names.iter().filter(|name| predicate(name)).cloned().collect()
}

/// Returns true if `text` has `name` as a whole word, and not only as a part of a longer name.
fn mentions(text: &str, name: &ServerName) -> bool {
    let is_separator = |character: char| !character.is_ascii_alphanumeric() && !"-._".contains(character);
    text.split(is_separator).any(|word| word.trim_end_matches('.') == name.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_without_a_list_is_blamed_on_the_name_in_its_text() {
        let ordered = ["a.test", "b.a.test", "192.0.2.1"].map(ServerName::new);
        let failed_names_for = |kind: &str, detail: &str| {
            let failure = AcmeFailure { kind: kind.into(), detail: detail.into(), ..AcmeFailure::default() };
            failed_names(&failure, &ordered)
        };
        assert_eq!(failed_names_for("rejectedIdentifier", "no certificate for \"b.a.test\": policy"), ordered[1..2]);
        assert_eq!(failed_names_for("caa", "forbidden for a.test."), ordered[..1]);
        assert_eq!(failed_names_for("rejectedIdentifier", "this profile takes no addresses"), ordered[2..]);
        assert_eq!(failed_names_for("rateLimited", "too many for a.test"), []);
    }
}
