//! Reads, buffers and sends the bytes of a TCP or Unix connection, with or without TLS.
//!
//! In this file, to *write* is to add bytes to our buffers, and to *send* is to pass them to the kernel. A write sends
//! nothing unless much is buffered already. So the owner must call [`Stream::poll_send`] after each poll of the
//! connection's task. A batch of responses then shares TLS records and one system call.

use std::cell::Cell;
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use rustls::{InvalidMessage, ServerConnection};

use crate::net::connections::close_log::CLOSED_BY_CLIENT;
use crate::net::tcp::plain_http;
use crate::net::tcp::socket::StreamSocket;
use crate::net::tcp::unsent_limit::UnsentLimit;
use crate::send_memory::{self, MemoryGuard, UNSENT_MEMORY};

/// The most plaintext that one TLS record holds (RFC 8446 §5.1).
const MAX_RECORD_BYTES: usize = 16 * 1024;
/// When this many bytes are buffered, a write must first send them. The threshold is lower while memory is scarce.
const SEND_THRESHOLD_BYTES: usize = 128 * 1024;
/// A send is postponed only if fewer than this many bytes are buffered.
const MAX_POSTPONED_BYTES: usize = 2 * MAX_RECORD_BYTES;
/// The most slices that one write takes.
pub(super) const MAX_WRITE_SLICES: usize = 16;
/// The size of the buffer on the stack for a read that does not go through TLS.
const READ_BUFFER_BYTES: usize = 4096;

thread_local! {
    /// An empty write buffer. It passes from one connection to the next, so that an idle connection holds none.
    static SPARE_WRITE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A connected socket, with its TLS state and its write buffer.
pub struct Stream {
    pub socket: StreamSocket,
    /// The TLS state, which also holds the records that are encrypted but not sent yet.
    tls: Option<Box<ServerConnection>>,
    /// Plaintext that is written, but neither encrypted nor sent. With TLS, it is always less than one full record.
    write_buffer: Vec<u8>,
    /// How many bytes have been written since the last send that left nothing over.
    buffered_bytes: usize,
    /// This is set if the last send could not send everything. It counts the buffered bytes toward the worker's total
    /// of memory that waits for clients.
    blocked_send: Option<MemoryGuard>,
    total_bytes_sent: u64,
    /// An error that [`poll_readable`](Self::poll_readable) has met. The next read returns it.
    read_error: Option<io::Error>,
    unsent_limit: UnsentLimit,
}

impl Stream {
    pub fn new(socket: StreamSocket, tls: Option<ServerConnection>) -> Self {
        let mut tls = tls.map(Box::new);
        if let Some(tls) = &mut tls {
            // We limit the buffered bytes ourselves, and rely on rustls to take every write in full.
            tls.set_buffer_limit(None);
        }
        Self {
            socket,
            tls,
            write_buffer: Vec::new(),
            buffered_bytes: 0,
            blocked_send: None,
            total_bytes_sent: 0,
            read_error: None,
            unsent_limit: UnsentLimit::new(),
        }
    }

    pub fn tls(&self) -> Option<&ServerConnection> {
        self.tls.as_deref()
    }

    /// Returns how many bytes have been passed to the kernel, including the overhead of TLS.
    pub fn bytes_sent(&self) -> u64 {
        self.total_bytes_sent
    }

    /// Returns how many bytes the client has acknowledged. This asks the kernel, because the kernel's queue would
    /// otherwise hide the progress of a slow client.
    pub fn bytes_delivered(&self) -> u64 {
        self.total_bytes_sent.saturating_sub(self.socket.unacknowledged_bytes())
    }

    /// Returns how many unsent bytes the kernel should hold at most, given how fast the client has been reading. It
    /// does not change the socket's option.
    pub fn recommended_unsent_limit(&mut self) -> u64 {
        self.unsent_limit.update(self.total_bytes_sent, Instant::now())
    }

    /// Reads the client's handshake messages, and is ready when the TLS handshake has ended. The caller must send our
    /// own messages with [`poll_send`](Self::poll_send).
    ///
    /// If the client does not speak TLS at all, this turns TLS off, writes an HTTP response that says so, and fails.
    pub fn poll_handshake(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) {
            match ready!(self.poll_read_records(context)) {
                Ok(0) => return Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, CLOSED_BY_CLIENT))),
                Ok(_) => {}
                Err(error) => {
                    if self.total_bytes_sent == 0 && is_invalid_record_type(&error) {
                        self.tls = None;
                        self.write_unbounded(plain_http::USE_HTTPS_RESPONSE);
                        return Poll::Ready(Err(io::Error::new(ErrorKind::InvalidData, plain_http::NOT_TLS_REASON)));
                    }
                    return Poll::Ready(Err(error));
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Is ready when a read may return data, the end of the stream, or an error. It consumes no plaintext.
    pub fn poll_readable(&mut self, context: &mut Context) -> Poll<()> {
        if self.tls.is_none() {
            return self.socket.poll_readable(context);
        }
        // Not every TLS record holds plaintext, so this decrypts until some is there.
        self.read_error = ready!(self.poll_read(context, 0, |_| ())).err();
        Poll::Ready(())
    }

    /// Reads at most `max_bytes` of plaintext, and passes them to `consume`. At the end of the stream, it succeeds
    /// without passing any bytes.
    pub(super) fn poll_read(
        &mut self,
        context: &mut Context,
        max_bytes: usize,
        consume: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<()>> {
        if let Some(error) = self.read_error.take() {
            return Poll::Ready(Err(error));
        }
        while let Some(tls) = &mut self.tls {
            let mut reader = tls.reader();
            match reader.fill_buf() {
                Ok(plaintext) => {
                    let count = plaintext.len().min(max_bytes);
                    consume(&plaintext[..count]);
                    reader.consume(count);
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(self.poll_read_records(context))?;
                }
                // The client has closed without a close_notify alert. We treat that as an ordinary end of the stream,
                // because HTTP's own framing shows whether anything was cut off.
                Err(_) => return Poll::Ready(Ok(())),
            }
        }
        // Only a stream without TLS gets here.
        let mut buffer = [0; READ_BUFFER_BYTES];
        let buffer = &mut buffer[..max_bytes.min(READ_BUFFER_BYTES)];
        let count = ready!(self.socket.poll_read(context, |socket| socket.read(buffer)))?;
        consume(&buffer[..count]);
        Poll::Ready(Ok(()))
    }

    /// Reads from the socket once, and lets rustls process the records. Returns how many bytes were read.
    fn poll_read_records(&mut self, context: &mut Context) -> Poll<io::Result<usize>> {
        let Some(tls) = &mut self.tls else { return Poll::Ready(Ok(0)) };
        let count = ready!(self.socket.poll_read(context, |socket| tls.read_tls(socket)))?;
        match tls.process_new_packets() {
            Ok(_) => Poll::Ready(Ok(count)),
            Err(error) => Poll::Ready(Err(io::Error::new(ErrorKind::InvalidData, error))),
        }
    }

    /// Reads from the socket and throws the bytes away. It is ready when the client has closed or the socket has
    /// failed.
    pub fn poll_discard_until_eof(&mut self, context: &mut Context) -> Poll<()> {
        loop {
            match ready!(self.socket.poll_read(context, |socket| socket.read(&mut [0; READ_BUFFER_BYTES]))) {
                Ok(0) | Err(_) => return Poll::Ready(()),
                Ok(_) => {}
            }
        }
    }

    /// Writes all of `slices`, and returns their total length. If much is buffered already, it first sends that.
    ///
    /// There must be no more than [`MAX_WRITE_SLICES`] slices.
    pub(super) fn poll_write(&mut self, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        if self.buffered_bytes >= send_memory::limit_chunk_size(SEND_THRESHOLD_BYTES) {
            ready!(self.poll_send(context))?;
        }
        Poll::Ready(self.write(slices))
    }

    /// Writes `bytes`, however much is buffered already. Use it only for short messages that bypass the HTTP library.
    pub fn write_unbounded(&mut self, bytes: &[u8]) {
        // This only copies to memory, and rustls has no buffer limit, so it cannot fail.
        _ = self.write(&[IoSlice::new(bytes)]);
    }

    /// Encrypts as many full TLS records as possible, and copies the rest of `slices` to the write buffer.
    fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        self.buffered_bytes += length;
        let mut bytes_to_skip = self.encrypt_full_records(slices, length)?;
        if self.write_buffer.capacity() == 0 {
            self.write_buffer = SPARE_WRITE_BUFFER.take();
        }
        for slice in slices {
            let skipped = slice.len().min(bytes_to_skip);
            bytes_to_skip -= skipped;
            self.write_buffer.extend_from_slice(&slice[skipped..]);
        }
        Ok(length)
    }

    /// Encrypts the write buffer and the start of `slices`, as far as they fill whole TLS records. This saves copying
    /// those bytes to the write buffer. `length` is the total length of `slices`.
    ///
    /// Returns how many bytes of `slices` were encrypted. Without TLS, that is 0.
    fn encrypt_full_records(&mut self, slices: &[IoSlice], length: usize) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return Ok(0) };
        let available = self.write_buffer.len() + length;
        if available < MAX_RECORD_BYTES {
            return Ok(0);
        }
        let taken_from_slices = length - available % MAX_RECORD_BYTES;

        // The first entry stays the write buffer. The loop replaces the following entries.
        let mut plaintext = [IoSlice::new(&self.write_buffer); MAX_WRITE_SLICES + 1];
        let mut remaining = taken_from_slices;
        for (entry, slice) in plaintext[1..].iter_mut().zip(slices) {
            let count = slice.len().min(remaining);
            *entry = IoSlice::new(&slice[..count]);
            remaining -= count;
        }
        // The returned count is not needed, because rustls has no buffer limit and so takes everything.
        _ = tls.writer().write_vectored(&plaintext[..=slices.len()])?;
        self.write_buffer.clear();
        Ok(taken_from_slices)
    }

    /// Returns the last bytes that were written, as far as they are neither encrypted nor sent. The caller may still
    /// change them.
    pub fn write_buffer_mut(&mut self) -> &mut Vec<u8> {
        &mut self.write_buffer
    }

    /// Encrypts the write buffer, so that later writes begin a new TLS record. Without TLS, it does nothing.
    pub fn end_tls_record(&mut self) -> io::Result<()> {
        if let Some(tls) = &mut self.tls
            && !self.write_buffer.is_empty()
        {
            tls.writer().write_all(&self.write_buffer)?;
            self.write_buffer.clear();
        }
        Ok(())
    }

    /// Queues TLS's close_notify alert behind all that has been written. Without TLS, it does nothing.
    pub fn queue_close_notify(&mut self) {
        // This only copies to memory, and rustls has no buffer limit, so it cannot fail.
        _ = self.end_tls_record();
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
        }
    }

    /// Sends all that has been written, and is ready once the kernel has taken it.
    pub fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let progress = self.poll_send_buffers(context);
        self.blocked_send = match progress {
            Poll::Ready(Ok(())) => None,
            Poll::Ready(Err(_)) | Poll::Pending => Some(UNSENT_MEMORY.track_size(self.buffered_bytes)),
        };
        progress
    }

    /// Returns whether the last send left bytes over, because the socket was full or had failed.
    pub fn is_send_blocked(&self) -> bool {
        self.blocked_send.is_some()
    }

    fn poll_send_buffers(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.end_tls_record()?;
        self.release_empty_write_buffer();
        while let Some(tls) = &mut self.tls
            && tls.wants_write()
        {
            let count = ready!(self.socket.poll_write(context, |socket| tls.write_tls(socket)))?;
            self.total_bytes_sent += count as u64;
        }
        // With TLS, the write buffer is empty by now.
        while !self.write_buffer.is_empty() {
            let count = ready!(self.socket.poll_write(context, |socket| socket.write(&self.write_buffer)))?;
            self.write_buffer.drain(..count);
            self.total_bytes_sent += count as u64;
        }
        self.release_empty_write_buffer();
        self.buffered_bytes = 0;
        Poll::Ready(Ok(()))
    }

    /// Returns whether the next send may wait until other connections have been polled. It may if only a little is
    /// buffered, and the last send was not blocked.
    ///
    /// If the send may wait, this encrypts the written bytes now, while they are still in the CPU's cache.
    pub fn try_postpone_send(&mut self) -> io::Result<bool> {
        let may_postpone = self.blocked_send.is_none() && (1..MAX_POSTPONED_BYTES).contains(&self.buffered_bytes);
        if may_postpone {
            self.end_tls_record()?;
            self.release_empty_write_buffer();
        }
        Ok(may_postpone)
    }

    /// If the write buffer is empty, leaves its memory for the next connection that writes.
    fn release_empty_write_buffer(&mut self) {
        if self.write_buffer.is_empty() && self.write_buffer.capacity() > 0 {
            SPARE_WRITE_BUFFER.set(std::mem::take(&mut self.write_buffer));
        }
    }
}

/// Returns whether `error` says that a record began with a byte that is no TLS content type.
fn is_invalid_record_type(error: &io::Error) -> bool {
    let tls_error = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>());
    matches!(tls_error, Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)))
}
