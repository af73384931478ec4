//! File descriptors as fields of serialized values.
//!
//! A descriptor cannot travel in the bytes, so it is written as an index into a table that travels beside them.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A shared descriptor. It is closed when the last clone goes.
#[derive(Clone, Debug)]
pub struct Descriptor(Arc<OwnedFd>);

thread_local! {
    // serde has no way to hand context to a nested field.
    static TABLE: RefCell<Vec<Descriptor>> = const { RefCell::new(Vec::new()) };
}

/// Runs `serialize`, and returns the descriptors it met in the order of their indices.
pub fn collect<T>(serialize: impl FnOnce() -> T) -> (T, Vec<Descriptor>) {
    TABLE.take();
    (serialize(), TABLE.take())
}

/// Runs `deserialize` with `table` behind the indices. Descriptors it leaves unused are closed.
pub fn supply<T>(table: Vec<OwnedFd>, deserialize: impl FnOnce() -> T) -> T {
    TABLE.set(table.into_iter().map(Descriptor::new).collect());
    let value = deserialize();
    TABLE.take();
    value
}

impl Descriptor {
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Arc::new(fd.into()))
    }

    /// The descriptor itself, or a duplicate if it is still shared.
    pub fn into_owned(self) -> io::Result<OwnedFd> {
        Arc::try_unwrap(self.0).or_else(|shared| shared.try_clone())
    }
}

/// Clones are equal; duplicates of a descriptor are not.
impl PartialEq for Descriptor {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Serialize for Descriptor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let index = TABLE.with_borrow_mut(|table| {
            table.push(self.clone());
            table.len() - 1
        });
        index.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Descriptor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let index = usize::deserialize(deserializer)?;
        TABLE.with_borrow(|table| table.get(index).cloned()).ok_or_else(|| de::Error::custom("a descriptor is missing"))
    }
}
