//! Server names, and looking one up as SNI and Host do: the exact name, then a one-label wildcard, then the catch-all.

use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// A name in lower-case ASCII without a final dot: `example.com`, `*.example.com`, `*`, or an IP address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ServerName(String);

#[derive(Debug)]
pub struct NameTable<T> {
    exact: HashMap<String, T>,
    /// Keyed by what follows `*.`.
    wildcards: HashMap<String, T>,
    catch_all: Option<T>,
}

impl ServerName {
    pub fn new(ascii: &str) -> Self {
        Self(ascii.strip_suffix('.').unwrap_or(ascii).to_ascii_lowercase())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_catch_all(&self) -> bool {
        self.0 == "*"
    }

    pub fn is_address(&self) -> bool {
        self.0.parse::<std::net::IpAddr>().is_ok()
    }

    /// Whether `host`, which must be normalized, is this name or falls under its wildcard.
    pub fn covers(&self, host: &str) -> bool {
        self.0 == host || self.0.strip_prefix("*.").is_some_and(|domain| parent_domain(host) == Some(domain))
    }
}

impl fmt::Display for ServerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<T> NameTable<T> {
    /// `host` must be in lower case, without port or final dot.
    pub fn get(&self, host: &str) -> Option<&T> {
        self.exact(host).or_else(|| self.wildcards.get(parent_domain(host)?)).or(self.catch_all.as_ref())
    }

    pub fn exact(&self, host: &str) -> Option<&T> {
        self.exact.get(host)
    }
}

impl<'a, T> FromIterator<(&'a ServerName, T)> for NameTable<T> {
    fn from_iter<I: IntoIterator<Item = (&'a ServerName, T)>>(entries: I) -> Self {
        let mut table = Self { exact: HashMap::new(), wildcards: HashMap::new(), catch_all: None };
        for (name, value) in entries {
            match name.0.strip_prefix("*.") {
                Some(domain) => table.wildcards.insert(domain.to_owned(), value),
                None if name.is_catch_all() => table.catch_all.replace(value),
                None => table.exact.insert(name.0.clone(), value),
            };
        }
        table
    }
}

fn parent_domain(host: &str) -> Option<&str> {
    host.split_once('.').filter(|(label, _)| !label.is_empty()).map(|(_, domain)| domain)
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
    fn the_catch_all_comes_last_and_is_no_certificates_wildcard() {
        let names = ["*", "*.example.com", "a.example.com"].map(ServerName::new);
        let table: NameTable<usize> = names.iter().zip(0..).collect();
        let found = ["x", "x.b.example.com", "b.example.com", "a.example.com"].map(|host| table.get(host).copied());
        assert_eq!(found, [0, 0, 1, 2].map(Some));
        assert!(!names[0].covers("x"));
    }
}
