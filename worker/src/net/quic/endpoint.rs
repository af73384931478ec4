//! Configures quinn's endpoints and connections, and counts the handshakes that are in progress.
//!
//! A worker has one endpoint for each listen address. The endpoint runs on a *slot*, which is one of the UDP sockets
//! that the master has bound to that address. Everything here must be used on the worker's event loop thread.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use aws_lc_rs::{hkdf, hmac};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    AsyncUdpSocket, BloomTokenLog, Connecting, ConnectionError, Endpoint, EndpointConfig, IdleTimeout, Incoming,
    ServerConfig, TransportConfig,
};
use taberna_ipc::report::Counter;
use taberna_ipc::settings::{CongestionControl, ServerSettings};
use taberna_ipc::start::Secret;

use super::connection_ids::SlotConnectionIdGenerator;
use super::send_room::{MIN_BUFFER_LIMIT, SendRoomEstimator};
use super::udp::SlotSocket;
use crate::counters;

/// The only version of QUIC that we support (RFC 9000).
pub const QUIC_VERSION: u32 = 1;
/// The most handshakes that a worker has in progress at one time.
pub const MAX_PENDING_HANDSHAKES: usize = 512;

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(30);
/// QUIC's idle timeout is at least this long, so that two keep-alive packets fit in it.
const MIN_IDLE_TIMEOUT: Duration = Duration::from_secs(2 * KEEP_ALIVE_INTERVAL.as_secs() + 5);
/// The round-trip time that is assumed until one has been measured. With quinn's default of 333 ms, each lost handshake
/// packet would cost a second or more.
const INITIAL_RTT: Duration = Duration::from_millis(150);

/// The most bytes that quinn buffers for one connection that we have not accepted yet, and for all of them together.
const MAX_INCOMING_BYTES: u64 = 64 * 1024;
const MAX_TOTAL_INCOMING_BYTES: u64 = 4 * 1024 * 1024;

/// For this long, a client can use a token from an earlier connection to prove its address (RFC 9000 §8.1.3).
const ADDRESS_TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// quinn remembers the used tokens in a Bloom filter, so that each is accepted only once. These two size that filter.
const MAX_TOKEN_LOG_BYTES: usize = 512 * 1024;
const EXPECTED_USED_TOKENS: u64 = 200_000;

/// The most unidirectional streams that a client may have open. HTTP/3 needs three (RFC 9114 §6.2).
const MAX_UNIDIRECTIONAL_STREAMS: u32 = 8;
/// The flow-control windows for what a client sends, in bytes.
const STREAM_RECEIVE_WINDOW: u32 = 64 * 1024;
const CONNECTION_RECEIVE_WINDOW: u32 = 256 * 1024;

thread_local! {
    static PENDING_HANDSHAKE_COUNT: Cell<usize> = const { Cell::new(0) };
}

/// A worker's QUIC configuration. It creates the endpoints and accepts their connections.
pub struct QuicServer {
    server_config: ServerConfig,
    /// The secret from which the keys for address tokens and for stateless resets are derived.
    secret: Secret,
    /// The most requests that a client may have open on one connection.
    max_bidirectional_streams: u32,
    idle_timeout: IdleTimeout,
    congestion_control: CongestionControl,
}

/// A guard that counts one handshake as in progress until it is dropped.
///
/// Dropping it also records the handshake in the metrics, as a failure unless
/// [`mark_succeeded`](Self::mark_succeeded) was called.
pub struct PendingHandshake {
    /// The metric that is incremented when the guard is dropped.
    outcome: Counter,
}

impl QuicServer {
    pub fn new(
        tls_config: Arc<rustls::ServerConfig>,
        settings: &ServerSettings,
        max_bidirectional_streams: u32,
        secret: Secret,
    ) -> Result<Self> {
        // QUIC's idle timeout only detects peers that are gone, because keep-alive packets restart it. The configured
        // timeouts depend on requests, and the connection's watchdog applies them. So this one must not be shorter.
        let longest_timeout = settings.timeouts.idle.max(settings.timeouts.write);
        let idle_timeout = IdleTimeout::try_from(longest_timeout.max(MIN_IDLE_TIMEOUT))?;

        let token_key = hkdf::Salt::new(hkdf::HKDF_SHA256, b"address tokens").extract(&*secret);
        let crypto_config = QuicServerConfig::try_from(tls_config)?;
        let mut server_config = ServerConfig::new(Arc::new(crypto_config), Arc::new(token_key));
        server_config
            .max_incoming(MAX_PENDING_HANDSHAKES)
            .incoming_buffer_size(MAX_INCOMING_BYTES)
            .incoming_buffer_size_total(MAX_TOTAL_INCOMING_BYTES);
        let token_log = BloomTokenLog::new_expected_items(MAX_TOKEN_LOG_BYTES, EXPECTED_USED_TOKENS);
        server_config.validation_token.lifetime(ADDRESS_TOKEN_LIFETIME).log(Arc::new(token_log));

        let congestion_control = settings.tls.congestion_control;
        Ok(Self { server_config, secret, max_bidirectional_streams, idle_timeout, congestion_control })
    }

    /// Creates the endpoint that receives on `slot`, and spawns the task that sends the slot's batched datagrams.
    pub fn create_endpoint(&self, slot: &Arc<SlotSocket>) -> Result<Endpoint> {
        let id_generator = SlotConnectionIdGenerator::new(slot.number);
        let reset_key = self.stateless_reset_key(slot)?;
        let mut endpoint_config = EndpointConfig::new(Arc::new(reset_key));
        endpoint_config.cid_generator(move || Box::new(id_generator));
        endpoint_config.supported_versions(vec![QUIC_VERSION]);
        tokio::task::spawn_local(Arc::clone(slot).run_outbox());

        let server_config = Some(self.server_config.clone());
        let runtime = Arc::new(quinn::TokioRuntime);
        Ok(Endpoint::new_with_abstract_socket(endpoint_config, server_config, slot.clone(), runtime)?)
    }

    /// Begins the handshake with a new client. Fails if quinn rejects the client's first packet.
    ///
    /// Each connection gets a configuration of its own, because that is how quinn gets the connection's
    /// [`SendRoomEstimator`].
    pub fn accept(&self, incoming: Incoming) -> Result<(Connecting, SendRoomEstimator), ConnectionError> {
        let send_room = SendRoomEstimator::new(self.congestion_control);
        let transport_config = self.transport_config(&send_room);
        let mut server_config = self.server_config.clone();
        server_config.transport_config(Arc::new(transport_config));
        let connecting = incoming.accept_with(Arc::new(server_config))?;
        Ok((connecting, send_room))
    }

    fn transport_config(&self, send_room: &SendRoomEstimator) -> TransportConfig {
        let mut config = TransportConfig::default();
        config
            .max_concurrent_bidi_streams(self.max_bidirectional_streams.into())
            .max_concurrent_uni_streams(MAX_UNIDIRECTIONAL_STREAMS.into())
            .stream_receive_window(STREAM_RECEIVE_WINDOW.into())
            .receive_window(CONNECTION_RECEIVE_WINDOW.into())
            .send_window(MIN_BUFFER_LIMIT)
            .congestion_controller_factory(Arc::new(send_room.clone()))
            .initial_rtt(INITIAL_RTT)
            .datagram_receive_buffer_size(None)
            .keep_alive_interval(Some(KEEP_ALIVE_INTERVAL))
            .max_idle_timeout(Some(self.idle_timeout));
        config
    }

    /// Derives the key for the stateless resets of `slot` (RFC 9000 §10.3).
    ///
    /// Each slot has its own key, so a stray packet cannot make one worker reset another worker's connection. The key
    /// stays the same when a killed worker is replaced, so the new worker can tell the old one's clients at once that
    /// their connections are gone.
    fn stateless_reset_key(&self, slot: &SlotSocket) -> Result<hmac::Key> {
        let label = format!("stateless reset {} {}", slot.local_addr()?, slot.number);
        let derivation_key = hmac::Key::new(hmac::HMAC_SHA256, &*self.secret);
        let slot_secret = hmac::sign(&derivation_key, label.as_bytes());
        Ok(hmac::Key::new(hmac::HMAC_SHA256, slot_secret.as_ref()))
    }
}

impl PendingHandshake {
    /// Returns how many handshakes this worker has in progress.
    pub fn count() -> usize {
        PENDING_HANDSHAKE_COUNT.get()
    }

    pub fn begin() -> Self {
        PENDING_HANDSHAKE_COUNT.set(PENDING_HANDSHAKE_COUNT.get() + 1);
        Self { outcome: Counter::QuicHandshakeFailed }
    }

    /// Drops the guard, and records the handshake as a success.
    pub fn mark_succeeded(mut self) {
        self.outcome = Counter::QuicHandshake;
    }
}

impl Drop for PendingHandshake {
    fn drop(&mut self) {
        PENDING_HANDSHAKE_COUNT.set(PENDING_HANDSHAKE_COUNT.get() - 1);
        counters::increment(self.outcome);
    }
}
