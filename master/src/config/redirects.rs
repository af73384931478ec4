//! Reads a vhost's `redirects` table. Each key is a request path, and its value says where that path has moved to.

use taberna_ipc::settings::Redirects;
use toml::de::DeValue;

use super::table::{ParseResult, Table};
use super::values;

/// The HTTP statuses that a redirect may have (RFC 9110 §15.4).
const REDIRECT_STATUSES: [u16; 5] = [301, 302, 303, 307, 308];
/// 301 is Moved Permanently.
const DEFAULT_STATUS: u16 = 301;
/// Some hosting services use a "redirect" with the status 200 to serve another file under the same URL.
const REWRITE_STATUS: u16 = 200;

/// The value of one entry of `redirects`.
struct RedirectTarget<'a> {
    /// A path or a URL.
    to: &'a str,
    status: u16,
}

/// Reads the key `redirects` of a `[[vhost]]` block.
pub fn read(block: &mut Table) -> Redirects {
    let mut redirects = Redirects::default();
    block.get_map("redirects", |from, value| {
        let target = parse_target(value)?;
        taberna_worker::add_redirect(&mut redirects, from, target.to, target.status)
    });
    redirects
}

/// Parses either a string such as `"/new"`, or a table such as `{ to = "/new", status = 302 }`.
fn parse_target<'a>(value: &'a DeValue) -> ParseResult<RedirectTarget<'a>> {
    const HINT: &str = "write { to = \"/new\", status = 302 }";

    let Some(entries) = value.as_table() else {
        return Ok(RedirectTarget { to: values::string(value)?, status: DEFAULT_STATUS });
    };
    for key in entries.keys() {
        let key: &str = key.get_ref();
        if key != "to" && key != "status" {
            return Err(format!("has the unknown key {key:?}; {HINT}"));
        }
    }
    let Some(to) = entries.get("to") else { return Err(format!("has no target; {HINT}")) };
    let to = values::string(to.get_ref())?;
    let status = match entries.get("status") {
        Some(status) => parse_status(status.get_ref())?,
        None => DEFAULT_STATUS,
    };
    Ok(RedirectTarget { to, status })
}

fn parse_status(value: &DeValue) -> ParseResult<u16> {
    match values::integer(0..=u16::MAX)(value) {
        Ok(status) if REDIRECT_STATUSES.contains(&status) => Ok(status),
        Ok(REWRITE_STATUS) => {
            Err("has the status 200, but taberna does not rewrite; for a single-page app, set fallback".into())
        }
        _ => Err("has a status that is no redirect's; write 301, 302, 303, 307 or 308, without quotes".into()),
    }
}
