//! An authority's refusal in words, with its likely cure.

use taberna_ipc::acme::{Failure, Method};

const MAX_DETAIL: usize = 600;

pub fn explain(failure: &Failure, method: Method) -> String {
    let port = if method == Method::Http { 80 } else { 443 };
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
