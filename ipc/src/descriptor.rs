//! Lets a file descriptor be a field of a serialized value.
//!
//! A descriptor cannot be sent as bytes. So a [`Descriptor`] is serialized as an index into a table of descriptors, and
//! the caller transfers that table separately, for example with `SCM_RIGHTS`.
//!
//! A value that contains descriptors must be serialized inside [`serialize_with_table`], and deserialized inside
//! [`deserialize_with_table`]. The table is thread-local, so calls of these two functions must not be nested.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A reference-counted file descriptor. It is closed when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Descriptor(Arc<OwnedFd>);

thread_local! {
    /// The descriptors of the value that is being serialized or deserialized. This is a thread-local because serde
    /// cannot pass context to a nested field.
    static TABLE: RefCell<Vec<Descriptor>> = const { RefCell::new(Vec::new()) };
}

/// Runs `serialize`. Returns its result, and the table of all the descriptors that it has serialized.
pub fn serialize_with_table<T>(serialize: impl FnOnce() -> T) -> (T, Vec<Descriptor>) {
    TABLE.set(Vec::new());
    let result = serialize();
    let table = TABLE.take();
    (result, table)
}

/// Runs `deserialize`, which finds its descriptors in `table`. The descriptors that it does not use are closed.
pub fn deserialize_with_table<T>(table: Vec<OwnedFd>, deserialize: impl FnOnce() -> T) -> T {
    TABLE.set(table.into_iter().map(Descriptor::new).collect());
    let result = deserialize();
    TABLE.set(Vec::new());
    result
}

impl Descriptor {
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Arc::new(fd.into()))
    }

    /// Returns the descriptor itself if this is the only clone, and otherwise a duplicate of it.
    pub fn into_owned(self) -> io::Result<OwnedFd> {
        Arc::try_unwrap(self.0).or_else(|shared| shared.try_clone())
    }
}

/// Clones of one `Descriptor` are equal. Two descriptors for the same open file, as `dup` makes them, are not.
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
        let descriptor = TABLE.with_borrow(|table| table.get(index).cloned());
        descriptor.ok_or_else(|| de::Error::custom("a descriptor is missing"))
    }
}
