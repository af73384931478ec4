//! Reads `[server]` and its sub-tables, and gives each key its default.
//!
//! The listeners, the security headers and `[server.acme]` have modules of their own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use taberna_ipc::message::Level;
use taberna_ipc::settings::{
    AddressValidation, CertCompression, CongestionControl, ContentDigest, EarlyHints, FileServingSettings,
    ForwardedHeader, Limits, LogFormat, LogTarget, Proxies, ServerSettings, Timeouts, TlsSettings,
};
use taberna_ipc::start::SandboxMode;
use toml::de::DeValue;

use super::listeners::{self, ListenerSections};
use super::model::{AcmeConfig, ListenConfig, ProcessConfig};
use super::table::{ParseResult, Table};
use super::units::{KIB, MIB};
use super::values::{self, boolean, integer, one_of};
use super::{acme, document, media_types, security_headers};

/// The most workers that one pool may have.
pub const MAX_WORKERS: usize = 256;

const DEFAULT_READ_HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_READ_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(3600);
const DEFAULT_CACHE_SIZE: u64 = 32 * MIB;
const DEFAULT_MAX_CONNECTIONS: u32 = 512;
const DEFAULT_MAX_HEADER_BYTES: usize = 64 * KIB as usize;
/// The values that `max_header_bytes` may have, other than 0.
const ALLOWED_MAX_HEADER_BYTES: RangeInclusive<u64> = 256..=MIB;

/// All that `[server]` and its sub-tables say.
pub struct ServerSection {
    pub listen: ListenConfig,
    pub process: ProcessConfig,
    /// The part that is sent to the workers.
    pub settings: ServerSettings,
    pub acme: AcmeConfig,
}

pub fn read(server: &mut Table) -> ServerSection {
    let listeners = listeners::read(server);
    let access_log = read_log_target(server, "access_log");
    let process = read_process(server);
    if let Some(unix_socket) = &listeners.listen.unix
        && process.control_socket.as_ref() == Some(&unix_socket.path)
    {
        server.add_fault("unix", "has the path of control_socket; give each socket its own");
    }
    let files = read_file_settings(server, &listeners);
    let log_formats = [("json", LogFormat::Json), ("combined", LogFormat::Combined)];
    let settings = ServerSettings {
        timeouts: read_timeouts(server),
        limits: read_limits(server),
        proxies: read_proxies(server),
        tls: server.read_table("tls", read_tls),
        files,
        security_headers: server
            .read_table("security", |table| security_headers::read(table, &security_headers::defaults())),
        access_log,
        access_log_format: server.get("access_log_format", one_of(&log_formats)).unwrap_or(LogFormat::Json),
        // In spite of the key's name, this port goes into redirects as well as into `Alt-Svc`.
        public_https_port: server.get("alt_svc_port", integer(0..=u16::MAX)).filter(|&port| port != 0),
        // No key sets this. Only `taberna serve` does.
        serves_any_host: false,
        is_metrics_enabled: !listeners.listen.metrics.is_empty(),
    };
    let acme = server.read_table("acme", acme::read);
    ServerSection { listen: listeners.listen, process, settings, acme }
}

/// Returns None if the log is off.
fn read_log_target(server: &mut Table, key: &'static str) -> Option<LogTarget> {
    let default = Some(LogTarget::Stderr);
    let parse = values::log_target(server.context.working_directory, default.clone());
    server.get(key, parse).unwrap_or(default)
}

/// Reads `[server.process]`, and the keys of `[server]` that belong with it.
fn read_process(server: &mut Table) -> ProcessConfig {
    let working_directory = server.context.working_directory;
    let levels = [("info", Level::Info), ("debug", Level::Debug), ("warn", Level::Warn), ("error", Level::Error)];
    let sandbox_modes = [("auto", SandboxMode::Auto), ("required", SandboxMode::Required), ("off", SandboxMode::Off)];

    let error_log = read_log_target(server, "error_log");
    let shutdown_timeout = read_duration(server, "shutdown_timeout", DEFAULT_SHUTDOWN_TIMEOUT);
    let log_level = server.get("log_level", one_of(&levels)).unwrap_or(Level::Info);
    server.read_table("process", |table| ProcessConfig {
        workers: match table.get("workers", integer(0..=MAX_WORKERS)) {
            None | Some(0) => default_worker_count(),
            Some(count) => count,
        },
        user: table.get_unless_blank("user", values::user_or_group),
        group: table.get_unless_blank("group", values::user_or_group),
        sandbox: table.get("sandbox", one_of(&sandbox_modes)).unwrap_or(SandboxMode::Auto),
        drain_timeout: read_duration(table, "drain_timeout", DEFAULT_DRAIN_TIMEOUT),
        pid_file: table.get_unless_blank("pid_file", values::path(working_directory)),
        control_socket: table.get_unless_blank("control_socket", values::path(working_directory)),
        shutdown_timeout,
        error_log,
        log_level,
    })
}

/// By default there is one worker for each CPU that this process may use.
fn default_worker_count() -> usize {
    std::thread::available_parallelism().map_or(1, |cpu_count| cpu_count.get().min(MAX_WORKERS))
}

/// Reads `[server.files]`, and the key `mime_types` of `[server]`.
fn read_file_settings(server: &mut Table, listeners: &ListenerSections) -> FileServingSettings {
    let working_directory = server.context.working_directory;
    let digest_modes = [("auto", ContentDigest::Auto), ("header", ContentDigest::Header), ("off", ContentDigest::Off)];
    let hint_modes = [("all", EarlyHints::All), ("h2-h3", EarlyHints::H2AndH3), ("off", EarlyHints::Off)];

    let mut files = server.read_table("files", |table| FileServingSettings {
        cache_size: table.get("cache_size", values::size).unwrap_or(DEFAULT_CACHE_SIZE),
        content_digest: table.get("content_digest", one_of(&digest_modes)).unwrap_or(ContentDigest::Auto),
        early_hints: table.get("early_hints", one_of(&hint_modes)).unwrap_or(EarlyHints::All),
        early_hints_on_plain: listeners.early_hints_on_plain,
        early_hints_on_unix: listeners.early_hints_on_unix,
        media_types: BTreeMap::new(),
    });
    files.media_types =
        server.get("mime_types", |value| load_media_types(value, working_directory)).unwrap_or_default();
    files
}

/// Loads the `mime.types` file that `value` names. `""` gives an empty map.
fn load_media_types(value: &DeValue, working_directory: &Path) -> ParseResult<BTreeMap<String, String>> {
    let Some(path) = values::path(working_directory)(value)? else { return Ok(BTreeMap::new()) };
    document::read_text_file(&path)
        .and_then(|text| media_types::parse_media_types(&text))
        .map_err(|reason| format!("cannot read {path:?}: {reason}"))
}

fn read_timeouts(server: &mut Table) -> Timeouts {
    Timeouts {
        read_header: read_duration(server, "read_header_timeout", DEFAULT_READ_HEADER_TIMEOUT),
        read: read_duration(server, "read_timeout", DEFAULT_READ_TIMEOUT),
        write: read_duration(server, "write_timeout", DEFAULT_WRITE_TIMEOUT),
        idle: read_duration(server, "idle_timeout", DEFAULT_IDLE_TIMEOUT),
    }
}

fn read_duration(table: &mut Table, key: &'static str, default: Duration) -> Duration {
    table.get_unless_blank(key, values::duration).unwrap_or(default)
}

fn read_limits(server: &mut Table) -> Limits {
    Limits {
        max_header_bytes: server
            .get_unless_blank("max_header_bytes", parse_max_header_bytes)
            .unwrap_or(DEFAULT_MAX_HEADER_BYTES),
        max_connections: read_max_connections(server),
        // The default is no limit, so 0 and -1 both mean that.
        max_connections_per_ip: server.get_unless_blank("max_connections_per_ip", values::connection_limit(None)),
    }
}

/// Reads `max_connections`, which both `[server]` and `[[tenant]]` have. Returns None if there is no limit.
pub fn read_max_connections(table: &mut Table) -> Option<u32> {
    let default = Some(DEFAULT_MAX_CONNECTIONS);
    table.get("max_connections", values::connection_limit(default)).unwrap_or(default)
}

/// 0 gives None, which means the default.
fn parse_max_header_bytes(value: &DeValue) -> ParseResult<Option<usize>> {
    match values::size(value)? {
        0 => Ok(None),
        bytes if ALLOWED_MAX_HEADER_BYTES.contains(&bytes) => Ok(Some(bytes as usize)),
        _ => Err("must be from 256 to 1048576 bytes, or 0 for the default".into()),
    }
}

fn read_proxies(server: &mut Table) -> Proxies {
    let trusted = server.get_list("trusted_proxies", values::network).unwrap_or_default();
    let proxy_protocol = server.get("proxy_protocol", boolean).unwrap_or(false);
    // A PROXY protocol header is expected only on connections from a trusted proxy.
    if proxy_protocol && trusted.is_empty() {
        server.add_fault(
            "proxy_protocol",
            "is accepted only from trusted_proxies, which is empty; list the load balancer's addresses there",
        );
    }
    let header_choices = [
        ("auto", ForwardedHeader::Either),
        ("forwarded", ForwardedHeader::Forwarded),
        ("x-forwarded-for", ForwardedHeader::XForwardedFor),
    ];
    let forwarded_header = server.get("forwarded_header", one_of(&header_choices)).unwrap_or_default();
    Proxies { trusted, proxy_protocol, forwarded_header }
}

/// Reads `[server.tls]`.
fn read_tls(table: &mut Table) -> TlsSettings {
    let compression_algorithms =
        [("brotli", CertCompression::Brotli), ("zlib", CertCompression::Zlib), ("zstd", CertCompression::Zstd)];
    let congestion_controllers =
        [("auto", CongestionControl::Bbr), ("bbr", CongestionControl::Bbr), ("cubic", CongestionControl::Cubic)];
    let validation_modes = [
        ("auto", AddressValidation::UnderLoad),
        ("always", AddressValidation::Always),
        ("never", AddressValidation::Never),
    ];
    let all_algorithms = || compression_algorithms.iter().map(|&(_, algorithm)| algorithm).collect();
    TlsSettings {
        cert_compression: table
            .get_list("cert_compression", one_of(&compression_algorithms))
            .unwrap_or_else(all_algorithms),
        early_data: table.get("early_data", boolean).unwrap_or(true),
        address_validation: table
            .get("address_validation", one_of(&validation_modes))
            .unwrap_or(AddressValidation::UnderLoad),
        congestion_control: table
            .get("congestion_control", one_of(&congestion_controllers))
            .unwrap_or(CongestionControl::Bbr),
    }
}
