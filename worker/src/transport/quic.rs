//! QUIC endpoints: their settings, their connection ids, and which new clients are let in.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use aws_lc_rs::{hkdf, hmac};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    BloomTokenLog, ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig, Incoming, ServerConfig,
    TransportConfig,
};
use quinn_proto::InvalidCid;
use taberna_ipc::connection_id::{LENGTH, MARKER, RANDOM_OFFSET, SLOT_OFFSET};
use taberna_ipc::report::Event;
use taberna_ipc::settings::AddressValidation;
use taberna_ipc::start::Secret;

use super::h3;
use super::requests::MAX_STREAMS;
use super::udp::SlotSocket;
use crate::connections::{Admission, Transport};
use crate::metrics::tally;
use crate::worker::Worker;

pub const VERSION: u32 = 1;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// With this many handshakes unfinished, `"auto"` makes new clients prove their address.
const RETRY_THRESHOLD: usize = 32;
const MAX_HANDSHAKES: usize = 512;
/// QUIC has no queue in the kernel, so at the cap this many clients wait here, for this long.
const MAX_WAITING: usize = 128;
const ROOM_TIME: Duration = Duration::from_secs(2);
/// After the switch to new workers, clients we sent a Retry still come back to this one.
const STRAGGLER_TIME: Duration = Duration::from_secs(1);

thread_local! {
    static HANDSHAKES: Cell<usize> = const { Cell::new(0) };
    static WAITING: Cell<usize> = const { Cell::new(0) };
}

pub struct Setup {
    server: ServerConfig,
    secret: Secret,
}

/// Counts an unfinished handshake.
pub struct Handshaking(Event);

struct SlotIds {
    prefix: [u8; RANDOM_OFFSET],
}

impl Setup {
    pub fn new(worker: &Worker, secret: Secret) -> Result<Self> {
        let timeouts = &worker.core.settings.timeouts;
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(MAX_STREAMS.into())
            .max_concurrent_uni_streams(8_u32.into())
            .stream_receive_window((64 * 1024_u32).into())
            .receive_window((256 * 1024_u32).into())
            .send_window(h3::MIN_SEND_WINDOW)
            .datagram_receive_buffer_size(None)
            .keep_alive_interval(Some(KEEP_ALIVE))
            // This only finds dead peers. Our own timeouts go by requests, which keep-alives are not.
            .max_idle_timeout(Some(
                timeouts.idle.max(timeouts.write).max(KEEP_ALIVE * 2 + Duration::from_secs(5)).try_into()?,
            ));

        let token_key = hkdf::Salt::new(hkdf::HKDF_SHA256, b"address tokens").extract(&*secret);
        let mut server =
            ServerConfig::new(Arc::new(QuicServerConfig::try_from(worker.tls.quic.clone())?), Arc::new(token_key));
        server
            .transport_config(Arc::new(transport))
            .max_incoming(MAX_HANDSHAKES)
            .incoming_buffer_size(64 * 1024)
            .incoming_buffer_size_total(4 << 20);
        server
            .validation_token
            .lifetime(Duration::from_secs(24 * 3600))
            .log(Arc::new(BloomTokenLog::new_expected_items(512 * 1024, 200_000)));
        Ok(Self { server, secret })
    }

    pub fn endpoint(&self, slot: &Arc<SlotSocket>) -> Result<Endpoint> {
        let mut prefix = [0; RANDOM_OFFSET];
        prefix[..SLOT_OFFSET].copy_from_slice(&MARKER.to_be_bytes());
        prefix[SLOT_OFFSET..].copy_from_slice(&slot.number.to_be_bytes());
        // A key for each slot: a stray packet cannot make one worker reset another's connection, and a killed
        // worker's successor can tell its clients at once.
        let of_slot = format!("stateless reset {} {}", quinn::AsyncUdpSocket::local_addr(&**slot)?, slot.number);
        let reset_secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &*self.secret), of_slot.as_bytes());
        let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, reset_secret.as_ref())));
        config.cid_generator(move || Box::new(SlotIds { prefix })).supported_versions(vec![VERSION]);
        tokio::task::spawn_local(Arc::clone(slot).empty_outbox());
        Ok(Endpoint::new_with_abstract_socket(
            config,
            Some(self.server.clone()),
            slot.clone(),
            Arc::new(quinn::TokioRuntime),
        )?)
    }
}

/// Lets clients in until a little after a drain has begun; by then the kernel sends them elsewhere.
pub async fn accept(worker: &'static Worker, listener: usize, endpoint: Endpoint) {
    let admit_all = async {
        while let Some(incoming) = endpoint.accept().await {
            admit(worker, listener, incoming);
            tokio::task::coop::consume_budget().await;
        }
    };
    let last_call = async { tokio::time::sleep(worker.connections.draining().await.grace.min(STRAGGLER_TIME)).await };
    tokio::select! {
        () = admit_all => {}
        () = last_call => {}
    }
    tokio::task::spawn_local(async move {
        while let Some(incoming) = endpoint.accept().await {
            incoming.refuse();
        }
    });
}

fn admit(worker: &'static Worker, listener: usize, incoming: Incoming) {
    let (connections, settings) = (&worker.connections, worker.core.settings);
    let must_validate = match settings.tls.address_validation {
        AddressValidation::Always => true,
        // A forged address must not take a real client's place.
        AddressValidation::UnderLoad => HANDSHAKES.get() >= RETRY_THRESHOLD || connections.ledger().is_full(listener),
        AddressValidation::Never => false,
    };
    if must_validate && !incoming.remote_address_validated() {
        tally::count(Event::QuicRetry);
        return drop(incoming.retry());
    }
    let client = incoming.remote_address().ip();
    if HANDSHAKES.get() >= MAX_HANDSHAKES
        || !settings.proxies.trusts(client) && connections.ledger().client_is_at_cap(client)
    {
        return refuse(incoming);
    }
    match connections.admit(listener, Transport::Quic) {
        Some(admission) => start(worker, listener, incoming, admission),
        None if WAITING.get() < MAX_WAITING => {
            WAITING.set(WAITING.get() + 1);
            tokio::task::spawn_local(async move {
                let admission = connections.admit_within(ROOM_TIME, listener, Transport::Quic).await;
                WAITING.set(WAITING.get() - 1);
                match admission {
                    Some(admission) => start(worker, listener, incoming, admission),
                    None => refuse(incoming),
                }
            });
        }
        None => refuse(incoming),
    }
}

/// Whether any client is waiting for room at the cap.
pub fn has_waiting() -> bool {
    WAITING.get() > 0
}

fn refuse(incoming: Incoming) {
    tally::count(Event::ConnectionRefused);
    incoming.refuse();
}

fn start(worker: &'static Worker, listener: usize, incoming: Incoming, admission: Admission) {
    let handshaking = Handshaking::new();
    if let Ok(connecting) = incoming.accept() {
        tokio::task::spawn_local(h3::serve(worker, listener, connecting, handshaking, admission));
    }
}

/// Tells the remaining clients that we are gone, and gives tasks a moment to end and the packets to leave.
pub async fn close(endpoints: &[Endpoint]) {
    endpoints.iter().for_each(|endpoint| endpoint.close(h3::code(::h3::error::Code::H3_NO_ERROR), b""));
    tokio::time::sleep(Duration::from_millis(20)).await;
}

impl Handshaking {
    fn new() -> Self {
        HANDSHAKES.set(HANDSHAKES.get() + 1);
        Self(Event::QuicHandshakeFailed)
    }

    pub fn succeed(mut self) {
        self.0 = Event::QuicHandshake;
    }
}

impl Drop for Handshaking {
    fn drop(&mut self) {
        HANDSHAKES.set(HANDSHAKES.get() - 1);
        tally::count(self.0);
    }
}

impl ConnectionIdGenerator for SlotIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = [0; LENGTH];
        id[..RANDOM_OFFSET].copy_from_slice(&self.prefix);
        aws_lc_rs::rand::fill(&mut id[RANDOM_OFFSET..]).expect("the generator worked at start");
        ConnectionId::new(&id)
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        if id.starts_with(&self.prefix) { Ok(()) } else { Err(InvalidCid) }
    }

    fn cid_len(&self) -> usize {
        LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
