//! A connection that has just been accepted. Its first bytes can be examined while they stay in the kernel, so that
//! whoever gets the socket next can still read them.
//!
//! The socket must be non-blocking. It is registered with the event loop only while it has to wait, which is rare.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::Interest;

use crate::net::Parsed;
use crate::sys;

/// The most bytes that [`AcceptedSocket::peek_until`] examines.
const MAX_PEEK_BYTES: usize = 32 * 1024;

thread_local! {
    /// All sockets share this buffer, so a socket that waits holds no memory of its own.
    static PEEK_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_PEEK_BYTES]);
}

pub struct AcceptedSocket(TcpStream);

impl AcceptedSocket {
    pub fn new(socket: OwnedFd) -> Self {
        Self(socket.into())
    }

    pub fn into_fd(self) -> OwnedFd {
        self.0.into()
    }

    pub fn peer_address(&self) -> io::Result<SocketAddr> {
        self.0.peer_addr()
    }

    /// Gives `parse` all bytes that have arrived, without removing them from the socket, until it has seen enough.
    ///
    /// Returns None if the bytes are invalid or too many, if the peer closes first, or if the socket fails. The caller
    /// must apply a timeout.
    pub async fn peek_until<T>(&self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Option<T> {
        match self.peek_and_parse(&parse) {
            Parsed::Complete(value) => return Some(value),
            Parsed::Invalid => return None,
            Parsed::Incomplete => {}
        }
        let registration = sys::register_with_event_loop(self.0.as_fd(), Interest::READABLE).ok()?;
        loop {
            let mut readiness = registration.readable().await.ok()?;
            match self.peek_and_parse(&parse) {
                Parsed::Complete(value) => return Some(value),
                Parsed::Invalid => return None,
                Parsed::Incomplete if readiness.ready().is_read_closed() => return None,
                // Readiness is edge-triggered. So the bytes that stay unread do not wake us again, but a new byte does.
                Parsed::Incomplete => readiness.clear_ready(),
            }
        }
    }

    /// Reads `count` bytes and throws them away. A peek must have shown that they are there.
    pub fn discard(&self, count: usize) -> io::Result<()> {
        PEEK_BUFFER.with_borrow_mut(|buffer| (&self.0).read_exact(&mut buffer[..count]))
    }

    /// Sends a short message before the connection is closed. It does not wait, and does not report a failure.
    pub fn send_before_close(&self, message: &[u8]) {
        // The connection closes whether or not the client gets the message.
        _ = (&self.0).write(message);
    }

    fn peek_and_parse<T>(&self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Parsed<T> {
        PEEK_BUFFER.with_borrow_mut(|buffer| {
            let length = match self.0.peek(buffer) {
                Ok(length) => length,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Parsed::Incomplete,
                Err(_) => return Parsed::Invalid,
            };
            match parse(&buffer[..length]) {
                // The buffer is full, so a later peek could not show more.
                Parsed::Incomplete if length == MAX_PEEK_BYTES => Parsed::Invalid,
                parsed => parsed,
            }
        })
    }
}
