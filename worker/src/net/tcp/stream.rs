//! A stream connection's bytes, through TLS or plain.
//!
//! Writes are gathered, and the HTTP libraries' flushes are ignored. There is one send after each poll of the
//! connection's task, so a batch of responses shares TLS records and one system call.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use rustls::{InvalidMessage, ServerConnection};

use super::depth::Depth;
use super::not_tls;
use super::socket::Socket;
use crate::send_memory::{self, MemoryGuard, UNSENT};

/// The most plaintext in a TLS record.
const RECORD: usize = 16 * 1024;
/// With this much waiting, a write first sends.
const HIGH_WATER: usize = 128 * 1024;
/// The most that waits for other connections' turns.
const MAX_POSTPONED: usize = 2 * RECORD;
const MAX_SLICES: usize = 16;

thread_local! {
    /// Passed from one connection to the next, so that an idle one holds no write buffer.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct Stream {
    pub socket: Socket,
    tls: Option<Box<ServerConnection>>,
    /// Plaintext that is not yet sent; with TLS, less than a record.
    gathered: Vec<u8>,
    /// Bytes taken since all was last sent.
    waiting: usize,
    /// What the last send left over, if it fell short.
    behind: Option<MemoryGuard>,
    sent: u64,
    depth: Depth,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<ServerConnection>) -> Self {
        let mut tls = tls.map(Box::new);
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(None);
        }
        Self { socket, tls, gathered: Vec::new(), waiting: 0, behind: None, sent: 0, depth: Depth::new() }
    }

    pub fn tls(&self) -> Option<&ServerConnection> {
        self.tls.as_deref()
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Asks the kernel, whose queue hides a slow reader's progress.
    pub fn delivered(&self) -> u64 {
        self.sent.saturating_sub(self.socket.unacknowledged())
    }

    /// How much the kernel may hold unsent, by how fast the client has been reading.
    pub fn depth(&mut self) -> u64 {
        self.depth.at(self.sent, Instant::now())
    }

    pub fn poll_handshake(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) {
            let read = ready!(self.poll_records(context));
            let cause = read.as_ref().err().and_then(|error| error.get_ref()?.downcast_ref());
            if self.sent == 0
                && matches!(cause, Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)))
            {
                self.tls = None;
                self.push(not_tls::USE_HTTPS);
            }
            if read? == 0 {
                return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when a read may have something to say.
    pub fn poll_input(&mut self, context: &mut Context) -> Poll<()> {
        match self.tls {
            Some(_) => self.poll_read(context, 0, |_| ()).map(drop),
            None => self.socket.poll_readable(context),
        }
    }

    /// Gives `take` up to `limit` bytes, or none at the end of the stream.
    fn poll_read(&mut self, context: &mut Context, limit: usize, take: impl FnOnce(&[u8])) -> Poll<io::Result<()>> {
        while let Some(tls) = &mut self.tls {
            let mut reader = tls.reader();
            match reader.fill_buf() {
                Ok(bytes) => {
                    let count = bytes.len().min(limit);
                    take(&bytes[..count]);
                    reader.consume(count);
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => _ = ready!(self.poll_records(context))?,
                // No close_notify. HTTP's own framing shows whether anything was cut off.
                Err(_) => return Poll::Ready(Ok(())),
            }
        }
        let mut buffer = [0; 4096];
        let buffer = &mut buffer[..limit.min(4096)];
        let count = ready!(self.socket.poll_read(context, |socket| socket.read(buffer)))?;
        take(&buffer[..count]);
        Poll::Ready(Ok(()))
    }

    fn poll_records(&mut self, context: &mut Context) -> Poll<io::Result<usize>> {
        let Some(tls) = &mut self.tls else { return Poll::Ready(Ok(0)) };
        let count = ready!(self.socket.poll_read(context, |socket| tls.read_tls(socket)))?;
        Poll::Ready(
            tls.process_new_packets().map(|_| count).map_err(|error| io::Error::new(ErrorKind::InvalidData, error)),
        )
    }

    /// Takes all of `slices`, of which there may be [`MAX_SLICES`].
    fn poll_write(&mut self, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        if self.waiting >= send_memory::piece_size(HIGH_WATER) {
            ready!(self.poll_send(context))?;
        }
        Poll::Ready(self.write(slices))
    }

    /// Takes bytes however many are waiting; for the few that we write ourselves.
    pub fn push(&mut self, bytes: &[u8]) {
        _ = self.write(&[IoSlice::new(bytes)]);
    }

    /// Encrypts the whole records straight from `slices`, and gathers the rest.
    fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        self.waiting += length;
        let mut encrypted = 0;
        if let Some(tls) = self.tls.as_mut().filter(|_| self.gathered.len() + length >= RECORD) {
            encrypted = length - (self.gathered.len() + length) % RECORD;
            let mut records = [IoSlice::new(&self.gathered); MAX_SLICES + 1];
            let mut wanted = encrypted;
            for (place, slice) in records[1..].iter_mut().zip(slices) {
                *place = IoSlice::new(&slice[..slice.len().min(wanted)]);
                wanted -= place.len();
            }
            // Without a buffer limit, rustls takes everything.
            _ = tls.writer().write_vectored(&records[..=slices.len()])?;
            self.gathered.clear();
        }
        if self.gathered.capacity() == 0 {
            self.gathered = SPARE.take();
        }
        for slice in slices {
            let skipped = slice.len().min(encrypted);
            encrypted -= skipped;
            self.gathered.extend_from_slice(&slice[skipped..]);
        }
        Ok(length)
    }

    /// The end of what was written since the last send, which may still be changed.
    pub fn gathered(&mut self) -> &mut Vec<u8> {
        &mut self.gathered
    }

    /// Ready once all that was written is in the kernel.
    pub fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let progress = self.poll_hand_over(context);
        self.behind = (!matches!(progress, Poll::Ready(Ok(())))).then(|| UNSENT.hold(self.waiting));
        progress
    }

    /// Whether the socket had no room at the last try.
    pub fn is_behind(&self) -> bool {
        self.behind.is_some()
    }

    fn poll_hand_over(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.encrypt_gathered()?;
        self.pass_on_buffer();
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            self.sent += ready!(self.socket.poll_write(context, |socket| tls.write_tls(socket)))? as u64;
        }
        while !self.gathered.is_empty() {
            let count = ready!(self.socket.poll_write(context, |socket| socket.write(&self.gathered)))?;
            self.gathered.drain(..count);
            self.sent += count as u64;
        }
        self.pass_on_buffer();
        self.waiting = 0;
        Poll::Ready(Ok(()))
    }

    /// Whether the next send may wait. If so, what was written is encrypted now, while it is in the CPU's cache.
    pub fn postpone(&mut self) -> io::Result<bool> {
        let may_wait = self.behind.is_none() && (1..MAX_POSTPONED).contains(&self.waiting);
        if may_wait {
            self.encrypt_gathered()?;
            self.pass_on_buffer();
        }
        Ok(may_wait)
    }

    fn pass_on_buffer(&mut self) {
        if self.gathered.is_empty() && self.gathered.capacity() > 0 {
            SPARE.set(std::mem::take(&mut self.gathered));
        }
    }

    /// Queues TLS's close_notify.
    pub fn say_goodbye(&mut self) {
        _ = self.encrypt_gathered();
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
        }
    }

    /// Reads and drops bytes; ready when the peer has hung up.
    pub fn poll_hang_up(&mut self, context: &mut Context) -> Poll<()> {
        while let Ok(1..) = ready!(self.socket.poll_read(context, |socket| socket.read(&mut [0; 4096]))) {}
        Poll::Ready(())
    }

    /// Ends the current TLS record.
    pub fn encrypt_gathered(&mut self) -> io::Result<()> {
        if let Some(tls) = self.tls.as_mut().filter(|_| !self.gathered.is_empty()) {
            tls.writer().write_all(&self.gathered)?;
            self.gathered.clear();
        }
        Ok(())
    }
}

/// Sees what an HTTP library reads and writes, and when it flushes.
pub trait Observer {
    fn received(&self, _bytes: &[u8]) {}

    fn written(&self, _bytes: &[u8]) {}

    /// Bytes to be read ahead of the stream's.
    fn unread(&self, _limit: usize) -> Option<bytes::Bytes> {
        None
    }

    /// The library has written all it had.
    fn flushed(&self, _wire: &mut Stream) {}
}

impl Observer for () {}

/// The stream as hyper and h2 see it.
pub struct StreamIo<O> {
    pub stream: Rc<RefCell<Stream>>,
    pub observer: Rc<O>,
}

impl<O: Observer> StreamIo<O> {
    fn read(&self, context: &mut Context, limit: usize, put: impl FnOnce(&[u8])) -> Poll<io::Result<()>> {
        if let Some(bytes) = self.observer.unread(limit) {
            put(&bytes);
            return Poll::Ready(Ok(()));
        }
        self.stream.borrow_mut().poll_read(context, limit, |bytes| {
            self.observer.received(bytes);
            put(bytes);
        })
    }

    fn write(&self, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let slices = &slices[..slices.len().min(MAX_SLICES)];
        let count = ready!(self.stream.borrow_mut().poll_write(context, slices))?;
        for slice in slices {
            self.observer.written(slice);
        }
        Poll::Ready(Ok(count))
    }
}

impl<O: Observer> hyper::rt::Read for StreamIo<O> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        mut buffer: hyper::rt::ReadBufCursor,
    ) -> Poll<io::Result<()>> {
        self.read(context, buffer.remaining(), |bytes| buffer.put_slice(bytes))
    }
}

impl<O: Observer> tokio::io::AsyncRead for StreamIo<O> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut tokio::io::ReadBuf) -> Poll<io::Result<()>> {
        self.read(context, buffer.remaining(), |bytes| buffer.put_slice(bytes))
    }
}

/// hyper's and tokio's write traits are the same but for their name.
macro_rules! impl_write {
    ($write:path) => {
        impl<O: Observer> $write for StreamIo<O> {
            fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
                self.write(context, &[IoSlice::new(bytes)])
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                context: &mut Context,
                slices: &[IoSlice],
            ) -> Poll<io::Result<usize>> {
                self.write(context, slices)
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
                self.observer.flushed(&mut self.stream.borrow_mut());
                Poll::Ready(Ok(()))
            }

            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }
        }
    };
}

impl_write!(hyper::rt::Write);
impl_write!(tokio::io::AsyncWrite);
