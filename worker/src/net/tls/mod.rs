//! The server side of TLS 1.3, for TCP and for QUIC.
//!
//! The master replaces the certificates and the ticket keys while the worker runs. The worker never has the private key
//! of a vhost's certificate. Another process, the *keeper*, holds those keys and signs for the worker.
//!
//! A new [`TlsContext`] has no certificates, so callers must call [`TlsContext::set_certificates`] before they accept
//! connections.

mod challenges;
mod compression;
mod resolver;
mod sealing;
mod sessions;
mod signer;
mod tickets;

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use anyhow::Result;
use rustls::compress::CompressionCache;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use rustls::server::NoServerSessionStorage;
use rustls::{ServerConfig, SupportedCipherSuite};
use taberna_ipc::certificate::Certificates;
use taberna_ipc::settings::TlsSettings;
use taberna_ipc::start::TicketKeys;

pub use self::challenges::ACME_TLS_ALPN;
use self::resolver::CertificateResolver;
use self::sessions::SharedSessions;
pub use self::signer::KeeperClient;
use self::tickets::Ticketer;
use crate::http::context::VhostNames;
use crate::http::exchange::TlsHandshakeInfo;

/// A worker's two rustls configurations, and the parts of them that can be replaced while it runs.
pub struct TlsContext {
    pub tcp_config: Arc<ServerConfig>,
    pub quic_config: Arc<ServerConfig>,
    resolver: Arc<CertificateResolver>,
    ticketer: Arc<Ticketer>,
}

impl TlsContext {
    /// Builds both configurations.
    ///
    /// `session_memory` is the shared memory for QUIC sessions. `http3_settings` is the payload of our HTTP/3 SETTINGS
    /// frame: a QUIC session is resumed only under the settings that it began with. Without a `keeper`, no vhost's
    /// certificate can be used.
    pub fn new(
        settings: &TlsSettings,
        vhost_names: &'static VhostNames,
        ticket_keys: &TicketKeys,
        session_memory: BorrowedFd,
        http3_settings: Vec<u8>,
        keeper: Option<KeeperClient>,
    ) -> Result<Self> {
        let provider = Arc::new(crypto_provider());
        let resolver = Arc::new(CertificateResolver::new(vhost_names, keeper));
        let ticketer = Arc::new(Ticketer::new(ticket_keys));

        let common = common_config(settings, provider, &resolver)?;
        let sessions = SharedSessions::new(session_memory, http3_settings)?;
        let for_quic = configure_for_quic(common.clone(), settings, sessions);
        let for_tcp = configure_for_tcp(common, &ticketer);
        Ok(Self { tcp_config: Arc::new(for_tcp), quic_config: Arc::new(for_quic), resolver, ticketer })
    }

    /// Replaces all certificates and ACME challenges, for the handshakes that begin from now on.
    pub fn set_certificates(&self, certificates: &Certificates) {
        compression::set_certificates(&certificates.distinct);
        self.resolver.set_certificates(certificates);
    }

    pub fn set_ticket_keys(&self, keys: &TicketKeys) {
        self.ticketer.set_keys(keys);
    }

    /// Returns what the HTTP layer needs to know of a handshake with this SNI: the vhost and its certificate. Returns
    /// None if the SNI selects no vhost that has a certificate.
    pub fn handshake_info(&self, sni: Option<&str>) -> Option<TlsHandshakeInfo> {
        let selection = self.resolver.select(sni)?;
        Some(TlsHandshakeInfo {
            sni: sni.map(str::to_owned),
            site_index: selection.vhost_index,
            certificate: Arc::clone(&selection.entry.certificate),
        })
    }
}

/// Returns the part of the configuration that is the same for TCP and QUIC.
fn common_config(
    settings: &TlsSettings,
    provider: Arc<CryptoProvider>,
    resolver: &Arc<CertificateResolver>,
) -> Result<ServerConfig> {
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_cert_resolver(resolver.clone());
    config.cert_compressors = settings.cert_compression.iter().copied().map(compression::compressor).collect();
    // Our compressors only look up bytes that are compressed already, so a cache would save nothing.
    config.cert_compression_cache = Arc::new(CompressionCache::Disabled);
    Ok(config)
}

fn configure_for_quic(mut config: ServerConfig, settings: &TlsSettings, sessions: SharedSessions) -> ServerConfig {
    config.alpn_protocols = vec![b"h3".to_vec()];
    // rustls allows 0-RTT only with sessions that the server stores, since each of those can be used just once.
    config.session_storage = Arc::new(sessions);
    // Phones without AES instructions mostly use QUIC, and ask for ChaCha20. So the client chooses the cipher suite,
    // unless this machine has no AES instructions itself.
    config.ignore_client_order = !has_aes_instructions();
    // QUIC allows only these two values (RFC 9001 §4.6.1).
    config.max_early_data_size = if settings.early_data { u32::MAX } else { 0 };
    config
}

fn configure_for_tcp(mut config: ServerConfig, ticketer: &Arc<Ticketer>) -> ServerConfig {
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec(), ACME_TLS_ALPN.to_vec()];
    // On TCP, the client keeps the session in an encrypted ticket, so the server stores nothing.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ignore_client_order = true;
    config.ticketer = ticketer.clone();
    config
}

fn crypto_provider() -> CryptoProvider {
    // P-384 is left out. A client that lists it early, but sends no key share for it, would need another round trip.
    let kx_groups = vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1];
    CryptoProvider { cipher_suites: cipher_suites_fastest_first(), kx_groups, ..default_provider() }
}

/// Returns the cipher suites in our order of preference, which begins with the fastest on this machine.
///
/// OpenSSL's clients list AES-256 first. We put AES-256 last, because AES-128 is already as strong as the key exchanges
/// X25519 and P-256.
fn cipher_suites_fastest_first() -> Vec<SupportedCipherSuite> {
    let aes_128 = cipher_suite::TLS13_AES_128_GCM_SHA256;
    let aes_256 = cipher_suite::TLS13_AES_256_GCM_SHA384;
    let chacha20 = cipher_suite::TLS13_CHACHA20_POLY1305_SHA256;
    if has_aes_instructions() { vec![aes_128, chacha20, aes_256] } else { vec![chacha20, aes_128, aes_256] }
}

/// Returns whether the CPU has instructions for AES. A Raspberry Pi older than model 5 has none, and neither has a
/// virtual machine with the most basic CPU model. On architectures other than x86-64 and AArch64, the instructions are
/// assumed to exist.
fn has_aes_instructions() -> bool {
    cfg_select! {
        target_arch = "x86_64" => std::arch::is_x86_feature_detected!("aes"),
        target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
        _ => true,
    }
}
