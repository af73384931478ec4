//! Reads `[server.security]` and `[vhost.security]`, which set the security headers of responses.
//!
//! The two tables have the same keys. The server's table overrides the defaults, and a vhost's table overrides the
//! server's. A list of headers here is a list of pairs of name and value.

use super::table::Table;
use super::values;

struct SecurityHeader {
    config_key: &'static str,
    header_name: &'static str,
    /// `""` means that the header is not sent by default.
    default_value: &'static str,
}

const SECURITY_HEADERS: [SecurityHeader; 9] = [
    SecurityHeader {
        config_key: "hsts",
        header_name: "strict-transport-security",
        default_value: "max-age=63072000; includeSubDomains; preload",
    },
    SecurityHeader {
        config_key: "content_type_options",
        header_name: "x-content-type-options",
        default_value: "nosniff",
    },
    SecurityHeader { config_key: "frame_options", header_name: "x-frame-options", default_value: "DENY" },
    SecurityHeader {
        config_key: "content_security_policy",
        header_name: "content-security-policy",
        default_value: "default-src 'self'",
    },
    SecurityHeader {
        config_key: "referrer_policy",
        header_name: "referrer-policy",
        default_value: "strict-origin-when-cross-origin",
    },
    SecurityHeader { config_key: "permissions_policy", header_name: "permissions-policy", default_value: "" },
    SecurityHeader {
        config_key: "cross_origin_opener_policy",
        header_name: "cross-origin-opener-policy",
        default_value: "",
    },
    SecurityHeader {
        config_key: "cross_origin_embedder_policy",
        header_name: "cross-origin-embedder-policy",
        default_value: "",
    },
    SecurityHeader {
        config_key: "cross_origin_resource_policy",
        header_name: "cross-origin-resource-policy",
        default_value: "",
    },
];

/// Returns the headers that `[server.security]` starts from.
pub fn defaults() -> Vec<(String, String)> {
    SECURITY_HEADERS.iter().map(|header| (header.header_name.to_owned(), header.default_value.to_owned())).collect()
}

/// Returns the headers to send. A header that `table` does not set keeps its value from `inherited`. A header with an
/// empty value is left out.
pub fn read(table: &mut Table, inherited: &[(String, String)]) -> Vec<(String, String)> {
    let mut headers = Vec::new();
    for header in &SECURITY_HEADERS {
        let configured_value = table.get(header.config_key, values::header_value);
        if let Some(value) = configured_value.or_else(|| find_value(inherited, header.header_name))
            && !value.is_empty()
        {
            headers.push((header.header_name.to_owned(), value));
        }
    }
    headers
}

fn find_value(headers: &[(String, String)], wanted_name: &str) -> Option<String> {
    let (_, value) = headers.iter().find(|(name, _)| name == wanted_name)?;
    Some(value.clone())
}
