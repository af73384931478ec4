//! Routes a QUIC client's first datagrams. The worker answers from its own slot with ids that name that slot, so
//! the kernel steers all the rest.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use quinn::AsyncUdpSocket;
use quinn::udp::{RecvMeta, Transmit};
use taberna_ipc::message::RouterToWorker;
use taberna_ipc::report::Counter;

use super::hello::Sni;
use super::initial::{Assembly, LongHeader, MIN_DATAGRAM};
use super::table::Table;
use crate::counters;
use crate::net::Parsed;
use crate::net::quic::endpoint::VERSION;
use crate::net::quic::udp::SlotSocket;

/// For all flights together. The oldest makes room.
const MAX_BYTES: usize = 8 * 1024 * 1024;
const FLIGHT_OVERHEAD: usize = 512;
const MAX_HELD_DATAGRAMS: usize = 24;
const MAX_DATAGRAM: usize = 4096;
const BATCH: usize = 8;

/// The client's address, and the id it chose for us.
type Key = (SocketAddr, Vec<u8>);

struct Flights {
    pools: &'static Table,
    hello_timeout: Duration,
    listener: usize,
    slot: Arc<SlotSocket>,
    /// Oldest first.
    table: LinkedHashMap<Key, (Instant, Flight), RandomState>,
    bytes: usize,
}

enum Flight {
    Arriving {
        hello: Assembly,
        held: Vec<Vec<u8>>,
    },
    /// Retransmissions and 0-RTT packets follow the hello.
    Routed(Sni),
}

pub(super) async fn route(pools: &'static Table, hello_timeout: Duration, listener: usize, slot: Arc<SlotSocket>) {
    let mut flights = Flights { pools, hello_timeout, listener, slot, table: LinkedHashMap::default(), bytes: 0 };
    // The kernel may join datagrams of one sender.
    let mut storage = vec![0; BATCH << 16];
    let mut buffers: Vec<IoSliceMut> = storage.chunks_mut(1 << 16).map(IoSliceMut::new).collect();
    let mut metas = [RecvMeta::default(); BATCH];
    while let Ok(count) = poll_fn(|context| flights.slot.poll_recv(context, &mut buffers, &mut metas)).await {
        for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
            for datagram in
                buffer[..meta.len].chunks(meta.stride.max(1)).filter(|datagram| datagram.len() <= MAX_DATAGRAM)
            {
                flights.receive(meta, datagram);
            }
        }
    }
}

impl Flights {
    fn receive(&mut self, meta: &RecvMeta, datagram: &[u8]) -> Option<()> {
        let header = LongHeader::parse(datagram)?;
        let is_full_size = datagram.len() >= MIN_DATAGRAM;
        if header.version != VERSION {
            return (header.version != 0 && is_full_size).then(|| self.reply(meta, &header.version_negotiation()));
        }
        let now = Instant::now();
        while self
            .table
            .front()
            .is_some_and(|(_, (since, _))| self.bytes > MAX_BYTES || now > *since + self.hello_timeout)
        {
            self.bytes -= self.table.pop_front().map_or(0, |(_, (_, flight))| flight.size());
        }
        let key = (meta.addr, header.destination.to_vec());
        let (since, flight) = match self.table.remove(&key) {
            Some((since, flight)) => {
                self.bytes -= flight.size();
                (since, flight)
            }
            None if header.is_initial() && is_full_size => {
                (now, Flight::Arriving { hello: Assembly::default(), held: Vec::new() })
            }
            None => return None,
        };
        let flight =
            self.advance(&key, flight, meta, &header, datagram).filter(|_| now <= since + self.hello_timeout)?;
        self.bytes += flight.size();
        self.table.insert(key, (since, flight));
        Some(())
    }

    /// The flight's next state; None to forget it.
    fn advance(
        &self,
        key: &Key,
        flight: Flight,
        meta: &RecvMeta,
        header: &LongHeader,
        datagram: &[u8],
    ) -> Option<Flight> {
        let (sni, datagrams) = match flight {
            Flight::Routed(sni) => (sni, vec![datagram.to_vec()]),
            Flight::Arriving { mut hello, mut held } => {
                if header.is_initial() {
                    header.open(|frames| hello.add_frames(frames))?;
                }
                held.push(datagram.to_vec());
                match hello.server_name() {
                    Parsed::Complete(sni) => (sni, held),
                    Parsed::Incomplete if held.len() < MAX_HELD_DATAGRAMS => {
                        return Some(Flight::Arriving { hello, held });
                    }
                    Parsed::Incomplete | Parsed::Invalid => return None,
                }
            }
        };
        let Some(pool) = self.pools.pool(sni.as_deref()) else {
            counters::count(Counter::QuicHandshakeFailed);
            self.reply(meta, &header.refusal()?);
            return None;
        };
        let choice = self.table.hasher().hash_one(key) as usize;
        for bytes in datagrams {
            pool.deliver_to(
                choice,
                &RouterToWorker::Datagram { listener: self.listener, peer: meta.addr, local: meta.dst_ip, bytes },
            );
        }
        Some(Flight::Routed(sni))
    }

    fn reply(&self, to: &RecvMeta, contents: &[u8]) {
        _ = self.slot.try_send(&Transmit {
            destination: to.addr,
            ecn: None,
            contents,
            segment_size: None,
            src_ip: to.dst_ip,
        });
    }
}

impl Flight {
    fn size(&self) -> usize {
        match self {
            Self::Arriving { hello, held } => FLIGHT_OVERHEAD + hello.size() + held.iter().map(Vec::len).sum::<usize>(),
            Self::Routed(_) => FLIGHT_OVERHEAD,
        }
    }
}
