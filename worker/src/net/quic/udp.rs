//! A UDP slot as quinn's socket. It also yields the datagrams that the router forwards.

use std::collections::VecDeque;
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

const MAX_INJECTED: usize = 512;

#[derive(Debug)]
pub struct SlotSocket {
    pub number: u16,
    socket: UdpSocket,
    state: UdpSocketState,
    /// As at the start. After one failed send, `state` would say 1 for good.
    max_segments: usize,
    address: SocketAddr,
    injected: Mutex<Injected>,
    outbox: Mutex<Outbox>,
    outbox_filled: Notify,
}

#[derive(Debug, Default)]
struct Injected {
    datagrams: VecDeque<(RecvMeta, Vec<u8>)>,
    reader: Option<Waker>,
}

/// Each connection waits for room on its own; the socket's poll method would remember only one of them.
struct Writable {
    slot: Arc<SlotSocket>,
    waiting: Option<Pin<Box<dyn Future<Output = io::Result<()>> + Send + Sync>>>,
}

impl SlotSocket {
    /// Call it before the sandbox: quinn sets options here, and makes sockets to probe for offloads.
    pub fn new(slot: UdpSlot) -> io::Result<Arc<Self>> {
        let socket = std::net::UdpSocket::from(slot.socket.into_owned()?);
        let (state, address) = (UdpSocketState::new((&socket).into())?, socket.local_addr()?);
        Ok(Arc::new(Self {
            number: slot.number,
            socket: UdpSocket::from_std(socket)?,
            max_segments: state.max_gso_segments(),
            state,
            address,
            injected: Mutex::default(),
            outbox: Mutex::default(),
            outbox_filled: Notify::new(),
        }))
    }

    pub fn inject(&self, peer: SocketAddr, local: Option<IpAddr>, bytes: &[u8]) {
        let mut injected = lock(&self.injected);
        if injected.datagrams.len() < MAX_INJECTED && !bytes.is_empty() {
            let meta = RecvMeta { addr: peer, len: bytes.len(), stride: bytes.len(), ecn: None, dst_ip: local };
            injected.datagrams.push_back((meta, bytes.to_vec()));
            if let Some(reader) = injected.reader.take() {
                reader.wake();
            }
        }
    }

    /// Sends what waits in the outbox as soon as its connection has had a turn and added nothing.
    pub async fn empty_outbox(self: Arc<Self>) {
        loop {
            self.outbox_filled.notified().await;
            poll_fn(|context| {
                _ = ready!(self.socket.poll_send_ready(context));
                let mut outbox = lock(&self.outbox);
                outbox.send_finished(|run| self.send(run));
                if outbox.is_empty() {
                    return Poll::Ready(());
                }
                // Unlike `yield_now`, this waits only for the tasks that are already queued.
                context.waker().wake_by_ref();
                Poll::Pending
            })
            .await;
        }
    }

    fn send(&self, transmit: &Transmit) -> io::Result<()> {
        let send = |transmit: &Transmit| self.state.try_send((&self.socket).into(), transmit);
        let sent = self.socket.try_io(Interest::WRITABLE, || send(transmit));
        match (sent.as_ref().err().and_then(io::Error::raw_os_error), transmit.segment_size) {
            // This client's route cannot take a run. That says nothing of other routes, or of this one later.
            (Some(libc::EIO | libc::EINVAL), Some(size)) => {
                for contents in transmit.contents.chunks(size) {
                    _ = send(&Transmit { contents, segment_size: None, ..*transmit });
                }
                Ok(())
            }
            _ if sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) => sent,
            // QUIC takes any other failure for a loss.
            _ => Ok(()),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl AsRawFd for SlotSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl AsyncUdpSocket for SlotSocket {
    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut injected = lock(&self.injected);
        while let Some((meta, bytes)) = injected.datagrams.pop_front() {
            if let Some(room) = buffers[0].get_mut(..bytes.len()) {
                room.copy_from_slice(&bytes);
                metas[0] = meta;
                return Poll::Ready(Ok(1));
            }
        }
        injected.reader.get_or_insert_with(|| context.waker().clone());
        loop {
            ready!(self.socket.poll_recv_ready(context))?;
            let mut count = 0;
            // An error here would end the endpoint, and none is lasting.
            _ = self.socket.try_io(Interest::READABLE, || {
                count = self.state.recv((&self.socket).into(), buffers, metas)?;
                // A short batch has emptied the queue; saying so saves the call that would find that out.
                if count < buffers.len() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            if count > 0 {
                return Poll::Ready(Ok(count));
            }
        }
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let mut outbox = lock(&self.outbox);
        let was_empty = outbox.is_empty();
        outbox.submit(transmit, |run| self.send(run))?;
        if was_empty && !outbox.is_empty() {
            self.outbox_filled.notify_one();
        }
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable { slot: self, waiting: None })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn max_transmit_segments(&self) -> usize {
        self.max_segments
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

impl UdpPoller for Writable {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Self { slot, waiting } = self.get_mut();
        if slot.socket.try_io(Interest::WRITABLE, || Ok(())).is_err() {
            let slot = Arc::clone(slot);
            ready!(
                waiting
                    .get_or_insert_with(|| Box::pin(async move { slot.socket.writable().await }))
                    .as_mut()
                    .poll(context)
            )?;
        }
        *waiting = None;
        Poll::Ready(Ok(()))
    }
}

impl std::fmt::Debug for Writable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Writable").finish_non_exhaustive()
    }
}
