//! Lets the HTTP libraries, hyper and h2, read and write a [`Stream`].
//!
//! A library's flush or shutdown sends nothing. The owner of the stream must call [`Stream::poll_send`] after each poll
//! of the library, so that all responses of that poll leave together.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::buffered::{MAX_WRITE_SLICES, Stream};

/// Hooks by which our protocol code sees the plaintext that an HTTP library reads and writes.
///
/// The stream may be borrowed while a hook runs, so a hook must not borrow it.
pub trait IoObserver {
    /// Is called with the bytes that were read from the stream, before the library gets them.
    fn on_read(&self, _bytes: &[u8]) {}

    /// Is called with the bytes that the library has written.
    fn on_write(&self, _bytes: &[u8]) {}

    /// Is called before each read. It may return at most `max_bytes` that were read from the stream earlier and put
    /// back. The library then gets those, and the stream is not read.
    fn take_saved_input(&self, _max_bytes: usize) -> Option<Bytes> {
        None
    }

    /// Is called when the library flushes, which means that it has written all that it had.
    fn on_flush(&self, _stream: &mut Stream) {}
}

/// The observer that does nothing.
impl IoObserver for () {}

/// A stream with the I/O traits that hyper and h2 need.
pub struct StreamIo<O> {
    pub stream: Rc<RefCell<Stream>>,
    pub observer: Rc<O>,
}

impl<O: IoObserver> StreamIo<O> {
    /// Reads at most `max_bytes`, and passes them to `consume`.
    fn poll_observed_read(
        &self,
        context: &mut Context,
        max_bytes: usize,
        consume: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<()>> {
        if let Some(bytes) = self.observer.take_saved_input(max_bytes) {
            consume(&bytes);
            return Poll::Ready(Ok(()));
        }
        self.stream.borrow_mut().poll_read(context, max_bytes, |bytes| {
            self.observer.on_read(bytes);
            consume(bytes);
        })
    }

    /// Writes as many of `slices` as the stream takes in one call, and returns their total length.
    fn poll_observed_write(&self, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let slices = &slices[..slices.len().min(MAX_WRITE_SLICES)];
        let count = ready!(self.stream.borrow_mut().poll_write(context, slices))?;
        for slice in slices {
            self.observer.on_write(slice);
        }
        Poll::Ready(Ok(count))
    }
}

impl<O: IoObserver> hyper::rt::Read for StreamIo<O> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        mut buffer: hyper::rt::ReadBufCursor,
    ) -> Poll<io::Result<()>> {
        self.poll_observed_read(context, buffer.remaining(), |bytes| buffer.put_slice(bytes))
    }
}

impl<O: IoObserver> tokio::io::AsyncRead for StreamIo<O> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut tokio::io::ReadBuf) -> Poll<io::Result<()>> {
        self.poll_observed_read(context, buffer.remaining(), |bytes| buffer.put_slice(bytes))
    }
}

/// Implements hyper's or tokio's write trait. The two traits differ only in their names.
macro_rules! impl_write_trait {
    ($write_trait:path) => {
        impl<O: IoObserver> $write_trait for StreamIo<O> {
            fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
                self.poll_observed_write(context, &[IoSlice::new(bytes)])
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                context: &mut Context,
                slices: &[IoSlice],
            ) -> Poll<io::Result<usize>> {
                self.poll_observed_write(context, slices)
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
                self.observer.on_flush(&mut self.stream.borrow_mut());
                Poll::Ready(Ok(()))
            }

            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }
        }
    };
}

impl_write_trait!(hyper::rt::Write);
impl_write_trait!(tokio::io::AsyncWrite);
