//! Non-blocking listeners and connected sockets on the event loop. They may be TCP or Unix stream sockets.
//!
//! The descriptors that callers pass in must be non-blocking already.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, SockFlag, accept4, sendmsg};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::DEFAULT_NOTSENT_LOWAT;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::sys;

/// How long to wait after `accept` has failed. It usually fails because the process has no free file descriptor.
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(25);

/// A listening TCP or Unix socket. Other processes may accept from the same socket.
pub struct ListeningSocket(AsyncFd<OwnedFd>);

/// A connected socket.
pub struct StreamSocket {
    /// A Unix socket supports the same system calls, so std's TCP type serves for both kinds.
    stream: AsyncFd<TcpStream>,
    /// The current value of the socket's `TCP_NOTSENT_LOWAT` option.
    unsent_limit: Cell<u32>,
}

/// The state of a socket's send queue in the kernel.
pub struct KernelSendQueueInfo {
    /// The bytes that have been written, and that the kernel has not sent yet.
    pub unsent_bytes: u64,
    /// The kernel's pacing rate.
    pub bytes_per_second: u64,
}

impl ListeningSocket {
    pub fn new(listener: Descriptor) -> io::Result<Self> {
        let listener = sys::register_with_event_loop(listener.into_owned()?, Interest::READABLE)?;
        Ok(Self(listener))
    }

    /// Waits until a connection may be ready to accept.
    pub async fn readable(&self) {
        // This fails only when the runtime is shutting down.
        _ = self.0.readable().await;
    }

    /// Calls [`try_accept`](Self::try_accept) until it returns a connection.
    pub async fn accept(&self, free_a_descriptor: impl Fn()) -> OwnedFd {
        loop {
            if let Some(socket) = self.try_accept(&free_a_descriptor).await {
                return socket;
            }
        }
    }

    /// Waits until the listener is readable, and makes one `accept4` system call. Returns None if another process took
    /// the connection first, or if the call failed.
    ///
    /// After a failure that may mean a lack of file descriptors, this calls `free_a_descriptor` and pauses.
    pub async fn try_accept(&self, free_a_descriptor: impl Fn()) -> Option<OwnedFd> {
        // This yields to other tasks now and then, so that a flood of new connections cannot starve the open ones.
        tokio::task::coop::consume_budget().await;
        let result = {
            let mut readiness = self.0.readable().await.ok()?;
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            // `try_io` itself fails if no connection is waiting.
            readiness.try_io(|listener| Ok(accept4(listener, flags)?)).ok()?
        };
        if result.as_ref().is_err_and(|error| error.kind() != ErrorKind::ConnectionAborted) {
            free_a_descriptor();
            // The listener stays readable, so trying again at once would be a busy loop.
            tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
        }
        result.ok()
    }
}

impl AsRawFd for ListeningSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl StreamSocket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let stream = sys::register_with_event_loop(TcpStream::from(socket), Interest::READABLE | Interest::WRITABLE)?;
        // An accepted TCP socket inherits this limit from its listener.
        Ok(Self { stream, unsent_limit: Cell::new(DEFAULT_NOTSENT_LOWAT) })
    }

    /// Closes our side of the connection. The socket can still be read.
    pub fn shut_down_writes(&self) {
        // This fails only if the connection is gone already, which the next read shows.
        _ = self.stream.get_ref().shutdown(Shutdown::Write);
    }

    /// Asks the kernel how many of the written bytes the peer has not acknowledged, whether they have been sent or not.
    pub fn unacknowledged_bytes(&self) -> u64 {
        sys::unacknowledged_bytes(self.stream.as_fd())
    }

    /// Asks the kernel whether any written data is unacknowledged. The kernel counts our FIN as one byte, so a single
    /// byte does not count as data.
    pub fn has_unacknowledged_data(&self) -> bool {
        self.unacknowledged_bytes() > 1
    }

    pub fn send_queue_info(&self) -> io::Result<KernelSendQueueInfo> {
        let info = sys::tcp_info(self.stream.as_fd())?;
        Ok(KernelSendQueueInfo {
            unsent_bytes: info.tcpi_notsent_bytes.into(),
            bytes_per_second: info.tcpi_pacing_rate,
        })
    }

    /// Sets `TCP_NOTSENT_LOWAT`. Writes then wait while `bytes` are unsent, and go on once half of those have left.
    ///
    /// A change of a quarter or less is ignored, because it is not worth a system call.
    pub fn set_unsent_limit(&self, bytes: u64) {
        let new_limit = bytes as u32;
        if self.unsent_limit.get().abs_diff(new_limit) <= new_limit / 4 {
            return;
        }
        let socket = socket2::SockRef::from(self.stream.get_ref());
        // A Unix socket has no such option. The limit is only an optimization, so a failure does not matter, and
        // is not tried again with the same value.
        _ = socket.set_tcp_notsent_lowat(new_limit);
        self.unsent_limit.set(new_limit);
    }

    /// Is ready when the kernel reports the socket as writable, which means that less than half of the limit is unsent.
    /// It is also ready after an error, which the next write then finds.
    ///
    /// This is for a caller that stops writing before a write has failed with `EAGAIN`. tokio then still believes
    /// that the socket is writable, and the kernel sends a wake-up only after a write or a `poll` has found the socket
    /// full. So this calls `poll`, which both checks the socket and requests that wake-up.
    pub fn poll_writable(&self, context: &mut Context) -> Poll<()> {
        while let Ok(mut readiness) = ready!(self.stream.poll_write_ready(context)) {
            let mut poll_fds = [PollFd::new(self.stream.as_fd(), PollFlags::POLLOUT)];
            let is_full = poll(&mut poll_fds, PollTimeout::ZERO) == Ok(0);
            if !is_full {
                break;
            }
            readiness.clear_ready();
        }
        Poll::Ready(())
    }

    /// Is ready when a read may return data, the end of the stream, or an error.
    pub fn poll_readable(&self, context: &mut Context) -> Poll<()> {
        // If this has failed, the next read fails in the same way.
        _ = ready!(self.stream.poll_read_ready(context));
        Poll::Ready(())
    }

    /// Calls `read` when the socket is readable, and returns its first result that is not `WouldBlock`.
    pub fn poll_read(
        &self,
        context: &mut Context,
        mut read: impl FnMut(&mut dyn Read) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.stream.poll_read_ready(context))?;
            let mut reader = SocketReader { stream: self.stream.get_ref(), has_emptied_socket: false };
            let result = read(&mut reader);
            if reader.has_emptied_socket {
                readiness.clear_ready();
            }
            let would_block = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            if !would_block {
                return Poll::Ready(result);
            }
        }
    }

    /// Calls `write` when the socket is writable, and returns its first result that is not `WouldBlock`.
    pub fn poll_write(
        &self,
        context: &mut Context,
        mut write: impl FnMut(&mut dyn Write) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.stream.poll_write_ready(context))?;
            if let Ok(result) = readiness.try_io(|stream| write(&mut SocketWriter(stream.get_ref()))) {
                return Poll::Ready(result);
            }
        }
    }
}

/// A reader that notices when the socket has no more data.
///
/// A read that does not fill its buffer has emptied the socket. Knowing that saves one more read, which would only fail
/// with `EAGAIN`.
struct SocketReader<'a> {
    stream: &'a TcpStream,
    has_emptied_socket: bool,
}

impl Read for SocketReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.stream.read(buffer);
        self.has_emptied_socket = match &result {
            // At the end of the stream the count is 0. The socket must then stay readable, since no event will follow.
            Ok(count) => *count > 0 && *count < buffer.len(),
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        };
        result
    }
}

/// A writer that uses `send` for one slice and `sendmsg` for several, and never `writev`.
struct SocketWriter<'a>(&'a TcpStream);

impl Write for SocketWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        match slices {
            [only_slice] => self.write(only_slice),
            _ => Ok(sendmsg::<()>(self.0.as_raw_fd(), slices, &[], MsgFlags::MSG_NOSIGNAL, None)?),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
