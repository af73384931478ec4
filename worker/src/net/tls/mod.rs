//! TLS 1.3 for TCP and for QUIC, over certificates and ticket keys that the master replaces while we run.

mod challenges;
mod compression;
mod identities;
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

pub use self::challenges::ACME_PROTOCOL;
use self::identities::Identities;
use self::sessions::SharedSessions;
pub use self::signer::Keeper;
use self::tickets::Tickets;
use crate::http::context::VhostNames;
use crate::http::exchange::Handshake;

pub struct Tls {
    pub tcp: Arc<ServerConfig>,
    pub quic: Arc<ServerConfig>,
    identities: Arc<Identities>,
    tickets: Arc<Tickets>,
}

impl Tls {
    /// A QUIC session resumes only under the `http3_settings` that it began under.
    pub fn new(
        settings: &TlsSettings,
        names: &'static VhostNames,
        ticket_keys: &TicketKeys,
        sessions: BorrowedFd,
        http3_settings: Vec<u8>,
        keeper: Option<Keeper>,
    ) -> Result<Self> {
        // No P-384: a client that lists it early but sends no share for it would pay a round trip.
        let kx_groups = vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1];
        let cipher_suites = cheapest_first();
        let provider = Arc::new(CryptoProvider { cipher_suites, kx_groups, ..default_provider() });
        let identities = Arc::new(Identities::new(names, keeper));
        let tickets = Arc::new(Tickets::new(ticket_keys));

        let mut tcp = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_cert_resolver(identities.clone());
        tcp.cert_compressors = settings.cert_compression.iter().copied().map(compression::compressor).collect();
        tcp.cert_compression_cache = Arc::new(CompressionCache::Disabled);

        // rustls allows 0-RTT only with stored sessions, each of which can be taken once.
        let mut quic = tcp.clone();
        quic.alpn_protocols = vec![b"h3".to_vec()];
        quic.session_storage = Arc::new(SharedSessions::new(sessions, http3_settings)?);
        // Phones without AES instructions are mostly on QUIC, and ask for ChaCha20.
        quic.ignore_client_order = !has_aes_instructions();
        quic.max_early_data_size = if settings.early_data { u32::MAX } else { 0 };

        tcp.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec(), ACME_PROTOCOL.to_vec()];
        tcp.session_storage = Arc::new(NoServerSessionStorage {});
        tcp.ignore_client_order = true;
        tcp.ticketer = tickets.clone();
        Ok(Self { tcp: Arc::new(tcp), quic: Arc::new(quic), identities, tickets })
    }

    pub fn set_certificates(&self, certificates: &Certificates) {
        compression::publish(&certificates.distinct);
        self.identities.replace(certificates);
    }

    pub fn set_ticket_keys(&self, keys: &TicketKeys) {
        self.tickets.replace(keys);
    }

    /// What a handshake with this SNI has established.
    pub fn handshake(&self, sni: Option<&str>) -> Option<Handshake> {
        let (site, identity) = self.identities.find(sni)?;
        Some(Handshake { sni: sni.map(str::to_owned), site, certificate: Arc::clone(&identity.certificate) })
    }
}

/// AES-128 is no weaker than the key exchanges, though OpenSSL's clients list AES-256 first.
fn cheapest_first() -> Vec<SupportedCipherSuite> {
    let (aes, chacha) = (cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256);
    let [first, second] = if has_aes_instructions() { [aes, chacha] } else { [chacha, aes] };
    vec![first, second, cipher_suite::TLS13_AES_256_GCM_SHA384]
}

/// A Raspberry Pi before the fifth has none, nor has a virtual machine with the plainest CPU model.
fn has_aes_instructions() -> bool {
    cfg_select! {
        target_arch = "x86_64" => std::arch::is_x86_feature_detected!("aes"),
        target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
        _ => true,
    }
}
