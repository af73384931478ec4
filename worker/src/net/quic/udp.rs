//! The UDP socket on which quinn sends and receives.
//!
//! The socket is a *slot*: one of the `SO_REUSEPORT` sockets that the master has bound to a listen address and lends to
//! its children. With tenants, a connection's first datagrams go to the router process, which forwards them to a
//! worker. quinn receives those as if they had arrived on the worker's own socket.
//!
//! Create a [`SlotSocket`] before entering the sandbox. Unless each transmit on the socket is a single datagram,
//! [`SlotSocket::run_outbox`] must be running as a task.

use std::collections::VecDeque;
use std::fmt;
use std::future::{Future, poll_fn};
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};

use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use taberna_ipc::start::UdpSlot;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use super::outbox::Outbox;

/// The most forwarded datagrams that may wait for quinn. Further ones are dropped, as a full socket would drop them.
const MAX_FORWARDED_DATAGRAMS: usize = 512;

#[derive(Debug)]
pub struct SlotSocket {
    /// The slot's number among the sockets of its listen address. Our connection ids contain it.
    pub number: u16,
    socket: UdpSocket,
    /// quinn's wrapper of the system calls, which knows the offloads that the socket supports.
    socket_state: UdpSocketState,
    /// How many datagrams one call can send with segmentation offload (GSO). This is read once at the start, because
    /// after one failed send `socket_state` would report 1 for ever.
    max_gso_segments: usize,
    local_address: SocketAddr,
    forwarded: Mutex<ForwardedQueue>,
    /// The outgoing datagrams that wait to be sent in larger batches.
    outbox: Mutex<Outbox>,
    outbox_became_nonempty: Notify,
}

/// The datagrams that the router has forwarded, and quinn has not received yet.
#[derive(Debug, Default)]
struct ForwardedQueue {
    datagrams: VecDeque<ForwardedDatagram>,
    /// The waker of the task that receives from the socket.
    receiver: Option<Waker>,
}

#[derive(Debug)]
struct ForwardedDatagram {
    metadata: RecvMeta,
    bytes: Vec<u8>,
}

/// Lets one connection wait until the socket is writable.
///
/// Each connection needs a future of its own for that, because tokio's `poll_send_ready` remembers only one waker.
struct WritablePoller {
    slot: Arc<SlotSocket>,
    /// This is None while the connection is not waiting.
    writable: Option<Pin<Box<dyn Future<Output = io::Result<()>> + Send + Sync>>>,
}

impl SlotSocket {
    /// Call this before entering the sandbox. quinn sets socket options here, and creates other sockets to test which
    /// offloads work.
    pub fn new(slot: UdpSlot) -> io::Result<Arc<Self>> {
        let socket = std::net::UdpSocket::from(slot.socket.into_owned()?);
        let socket_state = UdpSocketState::new((&socket).into())?;
        let local_address = socket.local_addr()?;
        Ok(Arc::new(Self {
            number: slot.number,
            socket: UdpSocket::from_std(socket)?,
            max_gso_segments: socket_state.max_gso_segments(),
            socket_state,
            local_address,
            forwarded: Mutex::default(),
            outbox: Mutex::default(),
            outbox_became_nonempty: Notify::new(),
        }))
    }

    /// Queues a datagram that the router has forwarded. The client at `peer` sent it to our address `local_ip`.
    pub fn queue_forwarded(&self, peer: SocketAddr, local_ip: Option<IpAddr>, bytes: &[u8]) {
        let mut forwarded = lock(&self.forwarded);
        if forwarded.datagrams.len() >= MAX_FORWARDED_DATAGRAMS || bytes.is_empty() {
            return;
        }
        let metadata = RecvMeta { addr: peer, len: bytes.len(), stride: bytes.len(), ecn: None, dst_ip: local_ip };
        forwarded.datagrams.push_back(ForwardedDatagram { metadata, bytes: bytes.to_vec() });
        if let Some(receiver) = forwarded.receiver.take() {
            receiver.wake();
        }
    }

    /// Sends each batch in the outbox as soon as its connection has had a chance to add to it, and has added nothing.
    /// It never returns.
    pub async fn run_outbox(self: Arc<Self>) {
        loop {
            self.outbox_became_nonempty.notified().await;
            poll_fn(|context| self.poll_outbox(context)).await;
        }
    }

    /// Sends the batches that have stopped growing, and is ready when the outbox is empty.
    fn poll_outbox(&self, context: &mut Context) -> Poll<()> {
        // This fails only when the runtime is shutting down.
        _ = ready!(self.socket.poll_send_ready(context));
        let mut outbox = lock(&self.outbox);
        outbox.send_idle_batches(|batch| self.send(batch));
        if outbox.is_empty() {
            return Poll::Ready(());
        }
        // The task runs again after the tasks that are already queued. With tokio's `yield_now` it would wait longer.
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Passes `transmit` to the kernel. This fails only if the socket is full.
    ///
    /// After any other error the datagrams are dropped. QUIC treats them as lost, and sends their data again.
    fn send(&self, transmit: &Transmit) -> io::Result<()> {
        let Err(error) = self.socket.try_io(Interest::WRITABLE, || self.send_to_kernel(transmit)) else {
            return Ok(());
        };
        if error.kind() == io::ErrorKind::WouldBlock {
            return Err(error);
        }
        // These errors mean that the route to this client does not support GSO. That says nothing about other routes,
        // or about this route at a later time, so GSO stays on.
        if let Some(datagram_size) = transmit.segment_size
            && matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL))
        {
            self.send_without_gso(transmit, datagram_size);
        }
        Ok(())
    }

    /// Sends each datagram of `transmit` in a call of its own.
    fn send_without_gso(&self, transmit: &Transmit, datagram_size: usize) {
        for contents in transmit.contents.chunks(datagram_size) {
            // QUIC treats a datagram that cannot be sent as lost.
            _ = self.send_to_kernel(&Transmit { contents, segment_size: None, ..*transmit });
        }
    }

    fn send_to_kernel(&self, transmit: &Transmit) -> io::Result<()> {
        self.socket_state.try_send((&self.socket).into(), transmit)
    }

    /// Receives from the kernel without waiting, and returns how many of `buffers` were filled.
    fn receive_from_kernel(&self, buffers: &mut [IoSliceMut], metadata: &mut [RecvMeta]) -> usize {
        let mut count = 0;
        // No error of this call is permanent, and quinn would close the endpoint if we reported one.
        _ = self.socket.try_io(Interest::READABLE, || {
            count = self.socket_state.recv((&self.socket).into(), buffers, metadata)?;
            // If some buffers were not needed, the socket is empty now. `WouldBlock` tells tokio so, which saves the
            // system call that would find that out.
            if count < buffers.len() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        count
    }
}

impl ForwardedQueue {
    /// Moves the next datagram into `buffer`, and returns its metadata. Datagrams that do not fit are dropped.
    fn pop_into(&mut self, buffer: &mut [u8]) -> Option<RecvMeta> {
        while let Some(datagram) = self.datagrams.pop_front() {
            if let Some(destination) = buffer.get_mut(..datagram.bytes.len()) {
                destination.copy_from_slice(&datagram.bytes);
                return Some(datagram.metadata);
            }
        }
        None
    }
}

impl AsRawFd for SlotSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl AsyncUdpSocket for SlotSocket {
    /// Returns a forwarded datagram if there is one, and otherwise datagrams from the kernel.
    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut],
        metadata: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut forwarded = lock(&self.forwarded);
        if let Some(forwarded_metadata) = forwarded.pop_into(&mut buffers[0]) {
            metadata[0] = forwarded_metadata;
            return Poll::Ready(Ok(1));
        }
        // Only one task receives, so a waker that is stored already is still the right one.
        if forwarded.receiver.is_none() {
            forwarded.receiver = Some(context.waker().clone());
        }
        loop {
            ready!(self.socket.poll_recv_ready(context))?;
            let count = self.receive_from_kernel(buffers, metadata);
            if count > 0 {
                return Poll::Ready(Ok(count));
            }
        }
    }

    /// Sends `transmit`, or leaves it in the outbox. This fails only if the socket is full.
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let mut outbox = lock(&self.outbox);
        let was_empty = outbox.is_empty();
        outbox.submit(transmit, |batch| self.send(batch))?;
        if was_empty && !outbox.is_empty() {
            self.outbox_became_nonempty.notify_one();
        }
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(WritablePoller { slot: self, writable: None })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local_address)
    }

    fn max_transmit_segments(&self) -> usize {
        self.max_gso_segments
    }

    fn max_receive_segments(&self) -> usize {
        self.socket_state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket_state.may_fragment()
    }
}

impl UdpPoller for WritablePoller {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let poller = self.get_mut();
        // This reads only tokio's record of the socket's readiness. So the usual case allocates no future.
        let is_writable = poller.slot.socket.try_io(Interest::WRITABLE, || Ok(())).is_ok();
        if !is_writable {
            let slot = Arc::clone(&poller.slot);
            let writable = poller.writable.get_or_insert_with(|| Box::pin(async move { slot.socket.writable().await }));
            ready!(writable.as_mut().poll(context))?;
        }
        poller.writable = None;
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for WritablePoller {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("WritablePoller").finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
