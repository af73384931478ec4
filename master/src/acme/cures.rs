//! An authority's refusal in words, with its likely cure.

use taberna_ipc::acme::{AcmeFailure, ChallengeMethod};
use taberna_ipc::names::ServerName;

const MAX_DETAIL: usize = 600;

pub fn explain(failure: &AcmeFailure, method: ChallengeMethod) -> String {
    let port = if method == ChallengeMethod::Http { 80 } else { 443 };
    // Authorities differ in what they call a port that does not answer.
    let is_unreachable = !failure.names.is_empty() && failure.detail.contains("Failed to connect");
    let cure = match if is_unreachable { "connection" } else { &*failure.kind } {
        "dns" => "give the name an A or AAAA record that points at this machine".into(),
        "connection" => format!(
            "open TCP port {port} to the internet, and see that the name's A and AAAA records point at this machine"
        ),
        "unauthorized" | "incorrectResponse" | "tls" if !failure.names.is_empty() => format!(
            "another server has answered on port {port}; point the name's A and AAAA records at this machine, with no proxy in front"
        ),
        "caa" => "add this authority to the domain's CAA records".into(),
        "rateLimited" => "the authority's rate limit is reached; wait, and keep the state folder between runs".into(),
        "rejectedIdentifier" if failure.names.iter().any(ServerName::is_address) => {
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
        "accountDoesNotExist" | "damagedAccount" => {
            "the account is set aside, and the next attempt makes another".into()
        }
        "" => "see that this machine can reach server.acme.directory, and trusts its certificate (server.acme.ca_file)"
            .into(),
        "child" | "keeper" | "certificate" => "it will be tried again".into(),
        _ => "see what the authority says of this error".to_owned(),
    };
    let names: Vec<&str> = failure.names.iter().take(5).map(|name| name.as_str()).collect();
    let subject = if names.is_empty() { String::new() } else { format!("{}: ", names.join(", ")) };
    let detail = &failure.detail[..failure.detail.floor_char_boundary(MAX_DETAIL)];
    format!("{subject}{detail}; {cure}").replace(char::is_control, " ")
}

/// Whether the authority refuses the names, however they are proved.
pub fn is_by_policy(failure: &AcmeFailure) -> bool {
    ["rejectedIdentifier", "unsupportedIdentifier", "caa"].contains(&&*failure.kind)
}

/// Let's Encrypt lists the names only if it refuses several. One alone is in its words, and an address not even there.
pub fn names_at_fault(failure: &AcmeFailure, ordered: &[ServerName]) -> Vec<ServerName> {
    let those =
        |is_meant: &dyn Fn(&ServerName) -> bool| ordered.iter().filter(|name| is_meant(name)).cloned().collect();
    let listed: Vec<ServerName> = those(&|name| failure.names.contains(name));
    if !listed.is_empty() || !is_by_policy(failure) {
        return listed;
    }
    let words = || failure.detail.split(|c: char| !c.is_ascii_alphanumeric() && !"-._".contains(c));
    let mentioned: Vec<ServerName> = those(&|name| words().any(|word| word.trim_end_matches('.') == name.as_str()));
    if mentioned.is_empty() { those(&ServerName::is_address) } else { mentioned }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_without_a_list_is_laid_on_the_name_that_it_means() {
        let ordered = ["a.test", "b.a.test", "192.0.2.1"].map(ServerName::new);
        let blamed = |kind: &str, detail: &str| {
            names_at_fault(
                &AcmeFailure { kind: kind.into(), detail: detail.into(), ..AcmeFailure::default() },
                &ordered,
            )
        };
        assert_eq!(blamed("rejectedIdentifier", "no certificate for \"b.a.test\": policy"), ordered[1..2]);
        assert_eq!(blamed("caa", "forbidden for a.test."), ordered[..1]);
        assert_eq!(blamed("rejectedIdentifier", "this profile takes no addresses"), ordered[2..]);
        assert_eq!(blamed("rateLimited", "too many for a.test"), []);
    }
}
