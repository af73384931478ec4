//! A list of faults. A fault is one problem that is reported to the operator.
//!
//! Code that finds a fault adds it to the list and goes on, so that one run shows all of them.

use std::collections::HashSet;
use std::fmt;

/// Messages for the operator. Each names a cause and, where one is known, a remedy. They are displayed one to a line.
///
/// A list can travel inside an `anyhow::Error`. Converting that error back gives the separate messages again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Faults(Vec<String>);

impl Faults {
    pub fn push(&mut self, fault: impl Into<String>) {
        self.0.push(fault.into());
    }

    pub fn extend(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    /// Returns the value of `result`. If `result` is an error, this adds it to the list and returns None.
    pub fn ok_or_record<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => {
                self.extend(Self::from(error));
                None
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the number of faults that were added. Unlike [`Self::iter`], it counts duplicates.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the faults in the order in which they were added. Duplicates are left out, because all the workers of a
    /// pool find the same faults.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let mut seen = HashSet::new();
        let mut distinct = Vec::new();
        for fault in &self.0 {
            let is_new = seen.insert(fault);
            if is_new {
                distinct.push(fault.as_str());
            }
        }
        distinct.into_iter()
    }

    /// Returns the list as an error, unless it is empty.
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
    /// Unwraps an error that holds a list of faults. Any other error becomes one fault, which includes its causes.
    fn from(error: anyhow::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(faults) => faults,
            Err(error) => Self::from(format!("{error:#}")),
        }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<&str> = self.iter().collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Faults {}
