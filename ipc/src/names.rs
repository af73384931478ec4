//! Server names, and the lookup of a host name from an SNI or a `Host` header.
//!
//! A lookup tries the exact name, then a wildcard that stands for one label, and then the catch-all name `*`.
//! The caller must normalize the host name first: it must be in lower case, with no port and no final dot.

use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};

const WILDCARD_PREFIX: &str = "*.";
const CATCH_ALL: &str = "*";

/// A name in lower-case ASCII without a final dot: `example.com`, `*.example.com`, `*`, or an IP address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ServerName(String);

/// A map from server names to values, in which a host name finds the name that matches it best.
#[derive(Debug)]
pub struct NameTable<T> {
    exact: HashMap<String, T>,
    /// The key is the part of the name after `*.`.
    wildcards: HashMap<String, T>,
    catch_all: Option<T>,
}

impl ServerName {
    /// Converts `ascii_name` to lower case and removes a final dot. It does not check that the name is valid.
    pub fn new(ascii_name: &str) -> Self {
        let without_final_dot = ascii_name.strip_suffix('.').unwrap_or(ascii_name);
        Self(without_final_dot.to_ascii_lowercase())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_catch_all(&self) -> bool {
        self.0 == CATCH_ALL
    }

    pub fn is_ip_address(&self) -> bool {
        self.0.parse::<std::net::IpAddr>().is_ok()
    }

    /// Whether `host` is this name or matches its wildcard, as for a name in a certificate. The catch-all is not a
    /// wildcard here.
    pub fn covers(&self, host: &str) -> bool {
        if self.0 == host {
            return true;
        }
        self.wildcard_domain().is_some_and(|domain| parent_domain(host) == Some(domain))
    }

    /// Returns `example.com` for `*.example.com`, and None for a name that is not a wildcard.
    fn wildcard_domain(&self) -> Option<&str> {
        self.0.strip_prefix(WILDCARD_PREFIX)
    }
}

impl fmt::Display for ServerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<T> NameTable<T> {
    /// Returns the value of the name that matches `host` best.
    pub fn get(&self, host: &str) -> Option<&T> {
        self.get_exact(host).or_else(|| self.get_by_wildcard(host)).or(self.catch_all.as_ref())
    }

    /// Returns the value of `host` itself, ignoring wildcards and the catch-all.
    pub fn get_exact(&self, host: &str) -> Option<&T> {
        self.exact.get(host)
    }

    fn get_by_wildcard(&self, host: &str) -> Option<&T> {
        self.wildcards.get(parent_domain(host)?)
    }
}

/// If a name occurs more than once, its last value is kept.
impl<'a, T> FromIterator<(&'a ServerName, T)> for NameTable<T> {
    fn from_iter<I: IntoIterator<Item = (&'a ServerName, T)>>(entries: I) -> Self {
        let mut table = Self { exact: HashMap::new(), wildcards: HashMap::new(), catch_all: None };
        for (name, value) in entries {
            if let Some(domain) = name.wildcard_domain() {
                table.wildcards.insert(domain.to_owned(), value);
            } else if name.is_catch_all() {
                table.catch_all = Some(value);
            } else {
                table.exact.insert(name.0.clone(), value);
            }
        }
        table
    }
}

/// Returns `host` without its first label. Returns None if it has only one label, or if the first label is empty.
fn parent_domain(host: &str) -> Option<&str> {
    let (first_label, domain) = host.split_once('.')?;
    if first_label.is_empty() { None } else { Some(domain) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_name_wins_and_a_wildcard_spans_one_label() {
        let names = [ServerName::new("*.Example.com."), ServerName::new("a.example.com")];
        let table: NameTable<usize> = names.iter().zip(0..).collect();
        for (host, expected) in [
            ("a.example.com", Some(1)),
            ("b.example.com", Some(0)),
            ("example.com", None),
            (".example.com", None),
            ("x.b.example.com", None),
        ] {
            assert_eq!(table.get(host).copied(), expected, "{host}");
            assert_eq!(names.iter().any(|name| name.covers(host)), expected.is_some(), "{host}");
        }
    }

    #[test]
    fn the_catch_all_is_tried_last_and_is_not_a_wildcard() {
        let names = ["*", "*.example.com", "a.example.com"].map(ServerName::new);
        let table: NameTable<usize> = names.iter().zip(0..).collect();
        let found = ["x", "x.b.example.com", "b.example.com", "a.example.com"].map(|host| table.get(host).copied());
        assert_eq!(found, [0, 0, 1, 2].map(Some));
        assert!(!names[0].covers("x"));
    }
}
