//! Non-blocking stream sockets, TCP or Unix, on the event loop.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, SockFlag, accept4, sendmsg};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::USUAL_UNSENT;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::sys;

const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_millis(25);

pub struct TcpListener(AsyncFd<OwnedFd>);

/// A Unix socket answers the same calls, so std's TCP type serves for both. The number is its `TCP_NOTSENT_LOWAT`.
pub struct Socket(AsyncFd<TcpStream>, Cell<u32>);

impl TcpListener {
    pub fn new(listener: Descriptor) -> io::Result<Self> {
        sys::register(listener.into_owned()?, Interest::READABLE).map(Self)
    }

    /// Resolves when a connection may be waiting.
    pub async fn readable(&self) {
        _ = self.0.readable().await;
    }

    pub async fn accept(&self, free_a_descriptor: impl Fn()) -> OwnedFd {
        loop {
            if let Some(socket) = self.try_accept(&free_a_descriptor).await {
                return socket;
            }
        }
    }

    /// None if another worker was quicker, or descriptors have run out.
    pub async fn try_accept(&self, free_a_descriptor: impl Fn()) -> Option<OwnedFd> {
        // A flood of connections must not starve those we have.
        tokio::task::coop::consume_budget().await;
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let accepted = self.0.readable().await.ok()?.try_io(|listener| Ok(accept4(listener, flags)?)).ok()?;
        if accepted.as_ref().is_err_and(|error| error.kind() != ErrorKind::ConnectionAborted) {
            // The listener stays readable, so trying again at once would spin.
            free_a_descriptor();
            tokio::time::sleep(PAUSE_WHEN_EXHAUSTED).await;
        }
        accepted.ok()
    }
}

impl AsRawFd for TcpListener {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl Socket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        sys::register(socket.into(), Interest::READABLE | Interest::WRITABLE)
            .map(|socket| Self(socket, Cell::new(USUAL_UNSENT)))
    }

    pub fn shut_down_writes(&self) {
        _ = self.0.get_ref().shutdown(std::net::Shutdown::Write);
    }

    pub fn unacknowledged(&self) -> u64 {
        sys::unacknowledged(self.0.as_fd())
    }

    /// The bytes that the kernel has not sent yet, and how many it sends in a second.
    pub fn backlog(&self) -> io::Result<(u64, u64)> {
        sys::tcp_info(self.0.as_fd()).map(|info| (info.tcpi_notsent_bytes.into(), info.tcpi_pacing_rate))
    }

    /// Writes wait while this much is unsent, and go on once half of it has left. A small change is not worth the call.
    pub fn limit_backlog(&self, bytes: u64) {
        let (socket, mark) = (socket2::SockRef::from(self.0.get_ref()), bytes as u32);
        if self.1.get().abs_diff(mark) > mark / 4 && socket.set_tcp_notsent_lowat(mark).is_ok() {
            self.1.set(mark);
        }
    }

    pub fn poll_short_backlog(&self, context: &mut Context) -> Poll<()> {
        // No write has fallen short, and the kernel wakes only those whom a write or a poll has told to wait.
        while let Ok(mut ready) = ready!(self.0.poll_write_ready(context))
            && poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0)
        {
            ready.clear_ready();
        }
        Poll::Ready(())
    }

    pub fn poll_readable(&self, context: &mut Context) -> Poll<()> {
        self.0.poll_read_ready(context).map(drop)
    }

    pub fn poll_read(
        &self,
        context: &mut Context,
        mut read: impl FnMut(&mut dyn Read) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut ready = ready!(self.0.poll_read_ready(context))?;
            let mut reader = Reader { stream: self.0.get_ref(), drained: false };
            let result = read(&mut reader);
            if reader.drained {
                ready.clear_ready();
            }
            if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return Poll::Ready(result);
            }
        }
    }

    pub fn poll_write(
        &self,
        context: &mut Context,
        mut write: impl FnMut(&mut dyn Write) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Ok(result) =
                ready!(self.0.poll_write_ready(context))?.try_io(|stream| write(&mut Writer(stream.get_ref())))
            {
                return Poll::Ready(result);
            }
        }
    }
}

/// Notices a short read, which saves the system call that would only say "nothing more".
struct Reader<'a> {
    stream: &'a TcpStream,
    drained: bool,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.stream.read(buffer);
        self.drained = match &result {
            Ok(count) => (1..buffer.len()).contains(count),
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        };
        result
    }
}

struct Writer<'a>(&'a TcpStream);

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        match slices {
            [only] => self.write(only),
            _ => Ok(sendmsg::<()>(self.0.as_raw_fd(), slices, &[], MsgFlags::MSG_NOSIGNAL, None)?),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
