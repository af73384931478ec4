//! The bytes of a TCP or Unix connection, with or without TLS.
//!
//! [`Stream`] buffers and encrypts them. [`StreamIo`] lets the HTTP libraries, hyper and h2, read and write a `Stream`.

mod adapter;
mod buffered;

pub use self::adapter::{IoObserver, StreamIo};
pub use self::buffered::Stream;
