//! A connection before its bytes are read: who it is from, and a look at how it starts.
//!
//! It goes on the event loop only while it has to wait, which it rarely does.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::Interest;

use crate::net::Parsed;
use crate::sys;

/// The most that [`AcceptedSocket::peek_until`] looks at.
const MAX_PEEK: usize = 32 * 1024;

thread_local! {
    static PEEKED: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_PEEK]);
}

pub struct AcceptedSocket(TcpStream);

impl AcceptedSocket {
    pub fn new(socket: OwnedFd) -> Self {
        Self(socket.into())
    }

    pub fn into_socket(self) -> OwnedFd {
        self.0.into()
    }

    pub fn peer(&self) -> io::Result<SocketAddr> {
        self.0.peer_addr()
    }

    /// Looks at what has arrived, without taking it, until `parse` has seen enough.
    pub async fn peek_until<T>(&self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Option<T> {
        match self.peek(&parse) {
            Parsed::Complete(value) => return Some(value),
            Parsed::Invalid => return None,
            Parsed::Incomplete => {}
        }
        let watched = sys::register(self.0.as_fd(), Interest::READABLE).ok()?;
        loop {
            let mut ready = watched.readable().await.ok()?;
            match self.peek(&parse) {
                Parsed::Complete(value) => return Some(value),
                // Readiness is edge-triggered: the next byte wakes us, though these stay unread.
                Parsed::Incomplete if !ready.ready().is_read_closed() => ready.clear_ready(),
                Parsed::Incomplete | Parsed::Invalid => return None,
            }
        }
    }

    /// Takes bytes that a peek has shown to be there.
    pub fn skip(&self, count: usize) -> io::Result<()> {
        PEEKED.with_borrow_mut(|buffer| (&self.0).read_exact(&mut buffer[..count]))
    }

    /// Sends a few bytes if there is room.
    pub fn send_last_words(&self, bytes: &[u8]) {
        _ = (&self.0).write(bytes);
    }

    fn peek<T>(&self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Parsed<T> {
        PEEKED.with_borrow_mut(|buffer| match self.0.peek(buffer).map(|length| (length, parse(&buffer[..length]))) {
            Ok((MAX_PEEK, Parsed::Incomplete)) => Parsed::Invalid,
            Ok((_, parsed)) => parsed,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Parsed::Incomplete,
            Err(_) => Parsed::Invalid,
        })
    }
}
