//! `[server]` and its sub-tables.

use std::net::SocketAddr;
use std::time::Duration;

use taberna_ipc::message::Level;
use taberna_ipc::settings::{
    AddressValidation, CertCompression, CongestionControl, ContentDigest, EarlyHints, FileSettings, ForwardedHeader,
    Limits, LogFormat, LogTarget, Proxies, ServerSettings, Timeouts, TlsSettings,
};
use taberna_ipc::start::SandboxMode;
use toml::de::DeValue;

use super::document::{self, Parsed, Table};
use super::model::{Listen, Process, UnixSocket};
use super::values::{self, boolean, choice, integer};
use super::{addresses, media_types};

pub const DEFAULT_MAX_CONNECTIONS: Option<u32> = Some(512);
pub const MAX_WORKERS: usize = 256;

/// Key, header, default.
const SECURITY_HEADERS: [(&str, &str, &str); 9] = [
    ("hsts", "strict-transport-security", "max-age=63072000; includeSubDomains; preload"),
    ("content_type_options", "x-content-type-options", "nosniff"),
    ("frame_options", "x-frame-options", "DENY"),
    ("content_security_policy", "content-security-policy", "default-src 'self'"),
    ("referrer_policy", "referrer-policy", "strict-origin-when-cross-origin"),
    ("permissions_policy", "permissions-policy", ""),
    ("cross_origin_opener_policy", "cross-origin-opener-policy", ""),
    ("cross_origin_embedder_policy", "cross-origin-embedder-policy", ""),
    ("cross_origin_resource_policy", "cross-origin-resource-policy", ""),
];

/// The `early_hints` keys of `[server.plain]` and `[server.unix]`.
struct HintsToProxies {
    plain: bool,
    unix: bool,
}

pub fn read(table: &mut Table) -> (Listen, Process, ServerSettings) {
    let (listen, hints) = listeners(table);
    let base = table.reading.base;
    let mut log = |key| table.get(key, values::log(base, Some(LogTarget::Stderr))).unwrap_or(Some(LogTarget::Stderr));
    let (access_log, error_log) = (log("access_log"), log("error_log"));
    let shutdown_timeout = seconds(table, "shutdown_timeout", 10);
    let levels = [("debug", Level::Debug), ("info", Level::Info), ("warn", Level::Warn), ("error", Level::Error)];
    let log_level = table.get("log_level", choice(&levels)).unwrap_or(Level::Info);
    let process = table.table("process", |table| process(table, shutdown_timeout, error_log, log_level));

    if listen.unix.as_ref().is_some_and(|unix| Some(&unix.path) == process.control_socket.as_ref()) {
        table.fault("unix", "has the path of control_socket; give each socket its own");
    }
    let mut files = table.table("files", |table| files(table, hints));
    let read_media_types = |value: &DeValue| {
        let Some(path) = values::path(base)(value)? else { return Ok(None) };
        let types = document::read_text(&path).and_then(|text| media_types::parse(&text));
        types.map(Some).map_err(|reason| format!("cannot read {path:?}: {reason}"))
    };
    files.media_types = table.optional("mime_types", read_media_types).unwrap_or_default();

    let defaults: Vec<(String, String)> =
        SECURITY_HEADERS.iter().map(|&(_, name, value)| (name.into(), value.into())).collect();
    let settings = ServerSettings {
        timeouts: Timeouts {
            read_header: seconds(table, "read_header_timeout", 5),
            read: seconds(table, "read_timeout", 30),
            write: seconds(table, "write_timeout", 60),
            idle: seconds(table, "idle_timeout", 120),
        },
        limits: Limits {
            max_header_bytes: table.optional("max_header_bytes", header_limit).unwrap_or(65_536),
            max_connections: table
                .get("max_connections", values::cap(DEFAULT_MAX_CONNECTIONS))
                .unwrap_or(DEFAULT_MAX_CONNECTIONS),
            max_connections_per_ip: table.optional("max_connections_per_ip", values::cap(None)),
        },
        proxies: proxies(table),
        tls: table.table("tls", tls),
        files,
        security_headers: table.table("security", |table| security_headers(table, &defaults)),
        access_log,
        access_log_format: table
            .get("access_log_format", choice(&[("json", LogFormat::Json), ("combined", LogFormat::Combined)]))
            .unwrap_or(LogFormat::Json),
        public_port: table.get("alt_svc_port", integer(0..=u16::MAX)).filter(|&port| port != 0),
        any_host: false,
        metrics: !listen.metrics.is_empty(),
    };
    (listen, process, settings)
}

/// The headers to send: `inherited`, changed key by key.
pub fn security_headers(table: &mut Table, inherited: &[(String, String)]) -> Vec<(String, String)> {
    let header = |&(key, name, _): &(&'static str, &str, &str)| {
        let inherited = || inherited.iter().find(|header| header.0 == name).map(|header| header.1.clone());
        let value = table.get(key, values::header_value).or_else(inherited)?;
        (!value.is_empty()).then(|| (name.to_owned(), value))
    };
    SECURITY_HEADERS.iter().filter_map(header).collect()
}

fn listeners(table: &mut Table) -> (Listen, HintsToProxies) {
    let mut taken = Vec::new();
    let early_hints = |table: &mut Table| table.get("early_hints", boolean).unwrap_or(false);
    let https = listen(table, "0.0.0.0:443", &mut taken);
    let redirect = table.table("redirect", |table| listen_if_enabled(table, "80", &mut taken));
    let (plain, hints_on_plain) =
        table.table("plain", |table| (listen_if_enabled(table, "127.0.0.1:8080", &mut taken), early_hints(table)));
    let metrics = table.table("metrics", |table| listen_if_enabled(table, "127.0.0.1:9145", &mut taken));
    let (unix, hints_on_unix) = table.table("unix", |table| (unix_socket(table), early_hints(table)));
    if table.is_empty_list("listen") && plain.is_empty() && unix.is_none() {
        table.fault("listen", "is empty; write listen = [\"0.0.0.0:443\"], or enable [server.plain] or [server.unix]");
    }
    (Listen { https, redirect, plain, metrics, unix }, HintsToProxies { plain: hints_on_plain, unix: hints_on_unix })
}

fn listen_if_enabled(table: &mut Table, default: &str, taken: &mut Vec<SocketAddr>) -> Vec<SocketAddr> {
    if table.get("enabled", boolean) != Some(true) {
        table.list("listen", |value, _| values::string(value).map(drop));
        return Vec::new();
    }
    if table.is_empty_list("listen") {
        table.fault("listen", format!("is empty; write listen = [\"{default}\"]"));
    }
    listen(table, default, taken)
}

/// `taken` holds the addresses of the sections read so far.
fn listen(table: &mut Table, default: &str, taken: &mut Vec<SocketAddr>) -> Vec<SocketAddr> {
    let listed = table.list("listen", |value, _| addresses::parse(values::string(value)?));
    let mut listed: Vec<SocketAddr> =
        listed.map_or_else(|| addresses::parse(default).unwrap_or_default(), |lists| lists.concat());
    addresses::add_implied(&mut listed);
    let mut sound: Vec<SocketAddr> = Vec::new();
    for address in listed {
        match taken.iter().find(|&&other| addresses::overlap(address, other)) {
            // As in ["443", "[::]:443"].
            _ if sound.contains(&address) => {}
            Some(other) => table.fault(
                "listen",
                format!("{address} overlaps {other}, which is listened on too; remove one, or change its port"),
            ),
            None => {
                taken.push(address);
                sound.push(address);
            }
        }
    }
    sound
}

fn unix_socket(table: &mut Table) -> Option<UnixSocket> {
    let enabled = table.get("enabled", boolean).unwrap_or(false);
    let path = table.get("path", values::path(table.reading.base));
    let (mode, group) =
        (table.optional("mode", values::mode).unwrap_or(0o660), table.optional("group", values::account));
    if enabled && (path == Some(None) || !table.has("path")) {
        table.fault("path", "missing; add path = \"/run/taberna/taberna.sock\", or set enabled = false");
    }
    path.flatten().filter(|_| enabled).map(|path| UnixSocket { path, mode, group })
}

fn process(table: &mut Table, shutdown_timeout: Duration, error_log: Option<LogTarget>, log_level: Level) -> Process {
    let usable_cpus = || std::thread::available_parallelism().map_or(1, |count| count.get().min(MAX_WORKERS));
    let modes = [("auto", SandboxMode::Auto), ("required", SandboxMode::Required), ("off", SandboxMode::Off)];
    Process {
        workers: table.get("workers", integer(0..=MAX_WORKERS)).filter(|&count| count > 0).unwrap_or_else(usable_cpus),
        user: table.optional("user", values::account),
        group: table.optional("group", values::account),
        sandbox: table.get("sandbox", choice(&modes)).unwrap_or(SandboxMode::Auto),
        drain_timeout: seconds(table, "drain_timeout", 3600),
        pid_file: table.optional("pid_file", values::path(table.reading.base)),
        control_socket: table.optional("control_socket", values::path(table.reading.base)),
        shutdown_timeout,
        error_log,
        log_level,
    }
}

fn proxies(table: &mut Table) -> Proxies {
    let trusted = table.list("trusted_proxies", |value, _| values::network(value)).unwrap_or_default();
    let proxy_protocol = table.get("proxy_protocol", boolean).unwrap_or(false);
    if proxy_protocol && trusted.is_empty() {
        table.fault(
            "proxy_protocol",
            "is read only from trusted_proxies, which is empty; list the load balancer's addresses there",
        );
    }
    let headers = [
        ("auto", ForwardedHeader::Either),
        ("forwarded", ForwardedHeader::Forwarded),
        ("x-forwarded-for", ForwardedHeader::XForwardedFor),
    ];
    Proxies {
        trusted,
        proxy_protocol,
        forwarded_header: table.get("forwarded_header", choice(&headers)).unwrap_or_default(),
    }
}

fn tls(table: &mut Table) -> TlsSettings {
    let algorithms =
        [("brotli", CertCompression::Brotli), ("zlib", CertCompression::Zlib), ("zstd", CertCompression::Zstd)];
    let controls =
        [("auto", CongestionControl::Bbr), ("bbr", CongestionControl::Bbr), ("cubic", CongestionControl::Cubic)];
    let validations = [
        ("auto", AddressValidation::UnderLoad),
        ("always", AddressValidation::Always),
        ("never", AddressValidation::Never),
    ];
    let listed = table.list("cert_compression", |value, _| choice(&algorithms)(value));
    TlsSettings {
        cert_compression: listed.unwrap_or_else(|| algorithms.map(|algorithm| algorithm.1).to_vec()),
        early_data: table.get("early_data", boolean).unwrap_or(true),
        address_validation: table
            .get("address_validation", choice(&validations))
            .unwrap_or(AddressValidation::UnderLoad),
        congestion_control: table.get("congestion_control", choice(&controls)).unwrap_or(CongestionControl::Bbr),
    }
}

fn files(table: &mut Table, to_proxies: HintsToProxies) -> FileSettings {
    let digests = [("auto", ContentDigest::Auto), ("header", ContentDigest::Header), ("off", ContentDigest::Off)];
    let hints = [("all", EarlyHints::All), ("h2-h3", EarlyHints::H2AndH3), ("off", EarlyHints::Off)];
    FileSettings {
        cache_size: table.get("cache_size", values::size).unwrap_or(32 << 20),
        content_digest: table.get("content_digest", choice(&digests)).unwrap_or(ContentDigest::Auto),
        early_hints: table.get("early_hints", choice(&hints)).unwrap_or(EarlyHints::All),
        early_hints_on_plain: to_proxies.plain,
        early_hints_on_unix: to_proxies.unix,
        media_types: Default::default(),
    }
}

fn seconds(table: &mut Table, key: &'static str, default: u64) -> Duration {
    table.optional(key, values::duration).unwrap_or(Duration::from_secs(default))
}

fn header_limit(value: &DeValue) -> Parsed<Option<usize>> {
    match values::size(value)? {
        0 => Ok(None),
        bytes @ 256..=0x10_0000 => Ok(Some(bytes as usize)),
        _ => Err("must be from 256 to 1048576 bytes, or 0 for the default".into()),
    }
}
