//! QUIC endpoints: their settings, their connection ids, and their unfinished handshakes.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use aws_lc_rs::{hkdf, hmac};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    BloomTokenLog, Connecting, ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig, IdleTimeout, Incoming,
    ServerConfig, TransportConfig,
};
use quinn_proto::InvalidCid;
use taberna_ipc::connection_id::{LENGTH, MARKER, RANDOM_OFFSET, SLOT_OFFSET};
use taberna_ipc::report::Counter;
use taberna_ipc::settings::{CongestionControl, ServerSettings};
use taberna_ipc::start::Secret;

use super::send_window::{MIN_SEND_WINDOW, SendWindow};
use super::udp::SlotSocket;
use crate::counters;

pub const VERSION: u32 = 1;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
pub const MAX_HANDSHAKES: usize = 512;
/// Until one is measured. quinn's 333 ms would make each lost handshake packet cost a second or more.
const FIRST_ROUND_TRIP: Duration = Duration::from_millis(150);

thread_local! {
    static HANDSHAKES: Cell<usize> = const { Cell::new(0) };
}

pub struct Setup {
    server: ServerConfig,
    secret: Secret,
    max_streams: u32,
    idle_timeout: IdleTimeout,
    control: CongestionControl,
}

/// Counts an unfinished handshake.
pub struct Handshaking(Counter);

struct SlotIds {
    prefix: [u8; RANDOM_OFFSET],
}

impl Setup {
    pub fn new(
        tls: Arc<rustls::ServerConfig>,
        settings: &ServerSettings,
        max_streams: u32,
        secret: Secret,
    ) -> Result<Self> {
        let timeouts = &settings.timeouts;
        // This only finds dead peers. Our own timeouts go by requests, which keep-alives are not.
        let idle_timeout = timeouts.idle.max(timeouts.write).max(KEEP_ALIVE * 2 + Duration::from_secs(5)).try_into()?;
        let token_key = hkdf::Salt::new(hkdf::HKDF_SHA256, b"address tokens").extract(&*secret);
        let mut server = ServerConfig::new(Arc::new(QuicServerConfig::try_from(tls)?), Arc::new(token_key));
        server.max_incoming(MAX_HANDSHAKES).incoming_buffer_size(64 * 1024).incoming_buffer_size_total(4 << 20);
        server
            .validation_token
            .lifetime(Duration::from_secs(24 * 3600))
            .log(Arc::new(BloomTokenLog::new_expected_items(512 * 1024, 200_000)));
        Ok(Self { server, secret, max_streams, idle_timeout, control: settings.tls.congestion_control })
    }

    /// Each connection has settings of its own, since they carry its gauge.
    pub fn accept(&self, incoming: Incoming) -> Option<(Connecting, SendWindow)> {
        let (mut transport, gauge) = (TransportConfig::default(), SendWindow::new(self.control));
        transport
            .max_concurrent_bidi_streams(self.max_streams.into())
            .max_concurrent_uni_streams(8_u32.into())
            .stream_receive_window((64 * 1024_u32).into())
            .receive_window((256 * 1024_u32).into())
            .send_window(MIN_SEND_WINDOW)
            .congestion_controller_factory(Arc::new(gauge.clone()))
            .initial_rtt(FIRST_ROUND_TRIP)
            .datagram_receive_buffer_size(None)
            .keep_alive_interval(Some(KEEP_ALIVE))
            .max_idle_timeout(Some(self.idle_timeout));
        let mut server = self.server.clone();
        server.transport_config(Arc::new(transport));
        Some((incoming.accept_with(Arc::new(server)).ok()?, gauge))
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

impl Handshaking {
    /// How many are unfinished.
    pub fn count() -> usize {
        HANDSHAKES.get()
    }

    pub fn begin() -> Self {
        HANDSHAKES.set(HANDSHAKES.get() + 1);
        Self(Counter::QuicHandshakeFailed)
    }

    pub fn succeed(mut self) {
        self.0 = Counter::QuicHandshake;
    }
}

impl Drop for Handshaking {
    fn drop(&mut self) {
        HANDSHAKES.set(HANDSHAKES.get() - 1);
        counters::count(self.0);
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
