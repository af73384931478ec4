//! Routes the first flight of each QUIC connection: the datagrams that a client sends before it has received an answer.
//!
//! The router holds these datagrams until their ClientHello is complete, and then forwards them to a worker of the pool
//! that serves the name. The worker answers from its own UDP socket, with connection ids that identify that socket. So
//! the kernel steers all later datagrams to the worker directly.
//!
//! Source addresses can be forged, so the memory and the time that first flights may take are limited.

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
use super::initial::{HelloReassembler, LongHeader, MIN_INITIAL_DATAGRAM_SIZE, VERSION_NEGOTIATION};
use super::routing_table::{RoutingTable, UNKNOWN_NAME_REASON};
use crate::counters;
use crate::net::Parsed;
use crate::net::connections::{Transport, close_log};
use crate::net::quic::endpoint::QUIC_VERSION;
use crate::net::quic::udp::SlotSocket;

/// The memory that all flights of one listener may hold. Beyond it, the least recently active flights are forgotten.
const MAX_TOTAL_FLIGHT_BYTES: usize = 8 * 1024 * 1024;
/// The estimated memory of a flight, besides its datagrams and its ClientHello.
const FLIGHT_OVERHEAD_BYTES: usize = 512;
/// A flight whose ClientHello is still incomplete after this many datagrams is forgotten.
const MAX_DATAGRAMS_PER_HELLO: usize = 24;
/// A larger datagram is ignored.
const MAX_DATAGRAM_SIZE: usize = 4096;
/// The number of buffers that one system call can fill.
const RECEIVE_BUFFER_COUNT: usize = 8;
/// The kernel may join several datagrams of one sender in a buffer (UDP GRO), up to this size.
const RECEIVE_BUFFER_SIZE: usize = 64 * 1024;

/// Routes the first flights that arrive on one listen address.
struct QuicRouter {
    routing_table: &'static RoutingTable,
    /// A flight is forgotten once it is older than this.
    hello_timeout: Duration,
    listener_index: usize,
    socket: Arc<SlotSocket>,
    /// The flight whose last datagram is the oldest comes first.
    flights: LinkedHashMap<FlightId, Flight, RandomState>,
    /// The sum of [`Flight::memory_size`] over `flights`.
    total_flight_bytes: usize,
}

#[derive(PartialEq, Eq, Hash)]
struct FlightId {
    client_address: SocketAddr,
    /// The connection id that the client has chosen for the server.
    destination_id: Vec<u8>,
}

struct Flight {
    started_at: Instant,
    state: FlightState,
}

enum FlightState {
    /// The ClientHello is not complete yet. The datagrams are held until it is.
    AwaitingHello { hello: HelloReassembler, held_datagrams: Vec<Vec<u8>> },
    /// The ClientHello has been forwarded. Retransmissions and 0-RTT packets are forwarded in the same way.
    Routed(Sni),
}

/// Receives and routes the datagrams of one listen address. It returns only if the socket fails.
pub async fn receive_loop(
    routing_table: &'static RoutingTable,
    hello_timeout: Duration,
    listener_index: usize,
    socket: Arc<SlotSocket>,
) {
    let flights = LinkedHashMap::default();
    let mut router =
        QuicRouter { routing_table, hello_timeout, listener_index, socket, flights, total_flight_bytes: 0 };
    let mut storage = vec![0; RECEIVE_BUFFER_COUNT * RECEIVE_BUFFER_SIZE];
    let mut buffers: Vec<IoSliceMut> = storage.chunks_mut(RECEIVE_BUFFER_SIZE).map(IoSliceMut::new).collect();
    let mut metadata = [RecvMeta::default(); RECEIVE_BUFFER_COUNT];
    while let Ok(filled_count) = poll_fn(|context| router.socket.poll_recv(context, &mut buffers, &mut metadata)).await
    {
        for (meta, buffer) in metadata.iter().zip(&buffers).take(filled_count) {
            // `stride` is the size of each datagram in the buffer, though the last one may be shorter.
            for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                if datagram.len() <= MAX_DATAGRAM_SIZE {
                    router.handle_datagram(meta, datagram);
                }
            }
        }
    }
}

impl QuicRouter {
    fn handle_datagram(&mut self, meta: &RecvMeta, datagram: &[u8]) {
        let Some(header) = LongHeader::parse(datagram) else { return };
        let may_start_connection = datagram.len() >= MIN_INITIAL_DATAGRAM_SIZE;
        if header.version != QUIC_VERSION {
            // A Version Negotiation packet must never be answered with another one (RFC 9000 §6.1).
            if header.version != VERSION_NEGOTIATION && may_start_connection {
                self.reply(meta, &header.version_negotiation_reply());
            }
            return;
        }
        let now = Instant::now();
        self.evict_flights(now);

        // The flight is taken out of the table and put back at its end, which keeps the table in order of activity.
        let id = FlightId { client_address: meta.addr, destination_id: header.destination_id.to_vec() };
        let Flight { started_at, state } = match self.flights.remove(&id) {
            Some(flight) => {
                self.total_flight_bytes -= flight.memory_size();
                flight
            }
            None if header.is_initial() && may_start_connection => Flight::new(now),
            None => return,
        };
        let Some(state) = self.advance_flight(&id, state, meta, &header, datagram) else { return };
        let flight = Flight { started_at, state };
        if !self.has_expired(&flight, now) {
            self.total_flight_bytes += flight.memory_size();
            self.flights.insert(id, flight);
        }
    }

    /// Removes flights from the front of the table while the table holds too much memory or its first flight has
    /// expired.
    fn evict_flights(&mut self, now: Instant) {
        while let Some((_id, flight)) = self.flights.front()
            && (self.total_flight_bytes > MAX_TOTAL_FLIGHT_BYTES || self.has_expired(flight, now))
        {
            self.total_flight_bytes -= flight.memory_size();
            self.flights.pop_front();
        }
    }

    fn has_expired(&self, flight: &Flight, now: Instant) -> bool {
        now > flight.started_at + self.hello_timeout
    }

    /// Adds a datagram to a flight, and forwards what can be forwarded. It returns the flight's next state, or None if
    /// the flight is to be forgotten.
    fn advance_flight(
        &self,
        id: &FlightId,
        state: FlightState,
        meta: &RecvMeta,
        header: &LongHeader,
        datagram: &[u8],
    ) -> Option<FlightState> {
        let (mut hello, mut held_datagrams) = match state {
            FlightState::AwaitingHello { hello, held_datagrams } => (hello, held_datagrams),
            FlightState::Routed(sni) => return self.forward(id, sni, vec![datagram.to_vec()], meta, header),
        };
        if header.is_initial() {
            header.decrypt_initial_packets(|payload| hello.add_frames(payload))?;
        }
        held_datagrams.push(datagram.to_vec());
        match hello.server_name() {
            Parsed::Complete(sni) => self.forward(id, sni, held_datagrams, meta, header),
            Parsed::Incomplete if held_datagrams.len() < MAX_DATAGRAMS_PER_HELLO => {
                Some(FlightState::AwaitingHello { hello, held_datagrams })
            }
            Parsed::Incomplete | Parsed::Invalid => None,
        }
    }

    /// Sends `datagrams` to a worker of the pool that serves `sni`, and returns the flight's next state. If there is no
    /// such pool, it closes the client's connection and returns None.
    fn forward(
        &self,
        id: &FlightId,
        sni: Sni,
        datagrams: Vec<Vec<u8>>,
        meta: &RecvMeta,
        header: &LongHeader,
    ) -> Option<FlightState> {
        let Some(pool) = self.routing_table.find_pool(sni.as_deref()) else {
            counters::increment(Counter::QuicHandshakeFailed);
            close_log::log_unknown_server_name(sni.as_deref());
            close_log::log_failed_handshake(Some(meta.addr), Transport::Quic, UNKNOWN_NAME_REASON);
            self.reply(meta, &header.unrecognized_name_reply()?);
            return None;
        };
        // All datagrams of one flight must reach the same worker.
        let worker_selector = self.flights.hasher().hash_one(id) as usize;
        for bytes in datagrams {
            let message = RouterToWorker::Datagram {
                listener: self.listener_index,
                peer: meta.addr,
                local_ip: meta.dst_ip,
                bytes,
            };
            // If the worker's inbox is full, the datagram is lost, and the client retransmits it.
            pool.send_to_worker(worker_selector, &message);
        }
        Some(FlightState::Routed(sni))
    }

    /// Sends `packet` to the sender of a received datagram, from the address at which that datagram arrived.
    fn reply(&self, received: &RecvMeta, packet: &[u8]) {
        let transmit = Transmit {
            destination: received.addr,
            ecn: None,
            contents: packet,
            segment_size: None,
            src_ip: received.dst_ip,
        };
        // A failure is like the loss of a packet: the client retransmits, and is then answered again.
        _ = self.socket.try_send(&transmit);
    }
}

impl Flight {
    fn new(now: Instant) -> Self {
        let state = FlightState::AwaitingHello { hello: HelloReassembler::default(), held_datagrams: Vec::new() };
        Self { started_at: now, state }
    }

    /// Returns an estimate of the number of bytes that the flight holds.
    fn memory_size(&self) -> usize {
        match &self.state {
            FlightState::AwaitingHello { hello, held_datagrams } => {
                let datagram_bytes: usize = held_datagrams.iter().map(Vec::len).sum();
                FLIGHT_OVERHEAD_BYTES + hello.memory_size() + datagram_bytes
            }
            FlightState::Routed(_) => FLIGHT_OVERHEAD_BYTES,
        }
    }
}
