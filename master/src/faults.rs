//! Several things that are wrong, reported together so that one run shows them all.

use std::collections::HashSet;
use std::fmt;

/// Each names its cause and its cure.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Faults(Vec<String>);

impl Faults {
    pub fn push(&mut self, fault: impl Into<String>) {
        self.0.push(fault.into());
    }

    pub fn extend(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    /// The value, or None with the error noted.
    pub fn note<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        result.map_err(|error| self.extend(error.into())).ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// In order, each once: all of a pool's workers find the same faults.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let mut seen = HashSet::new();
        self.0.iter().map(String::as_str).filter(move |fault| seen.insert(*fault))
    }

    pub fn into_result(self) -> Result<(), Self> {
        if self.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl From<String> for Faults {
    fn from(fault: String) -> Self {
        Self(vec![fault])
    }
}

impl From<anyhow::Error> for Faults {
    fn from(error: anyhow::Error) -> Self {
        error.downcast().unwrap_or_else(|error| format!("{error:#}").into())
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Faults {}
