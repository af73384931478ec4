//! The validated settings of one pool of workers. The master makes them from the configuration.
//!
//! The workers of two pools behave the same exactly when their settings are equal. On a reload, the master replaces a
//! pool's workers if its settings have changed. So everything that workers need from the configuration belongs here.
//!
//! Most fields have the name of their configuration key, which `docs/configuration.md` describes in full.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::names::ServerName;

const STDOUT_PATH: &str = "/dev/stdout";
const STDERR_PATH: &str = "/dev/stderr";

/// All the settings of one pool: either one tenant's workers, or the workers of the vhosts that have no tenant. A
/// tenant is an owner of vhosts that are isolated from all others, in workers of their own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolSettings {
    pub server: ServerSettings,
    pub vhosts: Vec<Vhost>,
    /// The names of other pools' vhosts that this pool must know. These are the names that it would otherwise serve
    /// itself, for example under one of its wildcards, and the names that it redirects to HTTPS.
    pub other_pools_names: Vec<ServerName>,
    /// The password files. Workers never serve them, even if they are under a document root.
    pub secret_files: BTreeSet<SecretFile>,
}

/// Identifies a file that must never be served. The master collects these facts, because a worker may have no access to
/// the file's directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SecretFile {
    /// The path as it is configured, and the path with its symlinks resolved.
    pub paths: BTreeSet<PathBuf>,
    /// The file's device number and inode number. It is None if the master could not get them.
    pub device_and_inode: Option<DeviceAndInode>,
}

/// Identifies a file under any of its names, including hard links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DeviceAndInode {
    /// The number of the device that holds the file (`st_dev`).
    pub device: u64,
    /// The number of the file's inode on that device (`st_ino`).
    pub inode: u64,
}

/// The settings that apply to all of a pool's vhosts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerSettings {
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub proxies: Proxies,
    pub tls: TlsSettings,
    pub files: FileServingSettings,
    /// The names and values of the security headers for responses that belong to no vhost.
    pub security_headers: Vec<(String, String)>,
    /// The log for requests that belong to no vhost. It is None if they are not logged.
    pub access_log: Option<LogTarget>,
    pub access_log_format: LogFormat,
    /// The HTTPS port that clients see, if NAT changes it. It replaces the listener's port both in `Alt-Svc` and in
    /// redirects to HTTPS, although its configuration key is `alt_svc_port`.
    pub public_https_port: Option<u16>,
    /// Whether the first vhost serves every SNI and every `Host`, as it does for `taberna serve`.
    pub serves_any_host: bool,
    /// Whether workers count requests for the metrics endpoint.
    pub is_metrics_enabled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timeouts {
    /// The time allowed for the handshake, and for each request's head.
    pub read_header: Duration,
    /// The time allowed for a request's body.
    pub read: Duration,
    /// The time allowed for each 64 KiB that a connection sends.
    pub write: Duration,
    /// How long a connection may have no request in flight.
    pub idle: Duration,
}

/// The limits on requests and connections. None means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// The size of the largest request head.
    pub max_header_bytes: usize,
    /// The limit over all of the pool's workers. It applies to each listen address, or for a tenant to all addresses
    /// together.
    pub max_connections: Option<u32>,
    pub max_connections_per_ip: Option<u32>,
}

/// How to find the real address of a client that connects through a proxy.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Proxies {
    /// The networks of the proxies that are trusted to state a client's address.
    pub trusted: Vec<IpNet>,
    /// Whether TCP connections from trusted proxies must begin with a PROXY protocol header.
    pub proxy_protocol: bool,
    pub forwarded_header: ForwardedHeader,
}

/// The request header in which a trusted proxy states the client's address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ForwardedHeader {
    /// Both of the headers below are read.
    #[default]
    Either,
    Forwarded,
    XForwardedFor,
}

/// The format of the lines in an access log.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum LogFormat {
    Json,
    /// The "combined" format, as nginx writes it.
    Combined,
    /// A short format for people who watch a terminal.
    Short,
}

/// The settings of TLS and QUIC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TlsSettings {
    /// The algorithms in order of preference. If there are none, certificates are not compressed.
    pub cert_compression: Vec<CertCompression>,
    /// Whether QUIC accepts 0-RTT data.
    pub early_data: bool,
    pub address_validation: AddressValidation,
    pub congestion_control: CongestionControl,
}

/// The congestion controller for QUIC. TCP uses the kernel's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum CongestionControl {
    Bbr,
    Cubic,
}

/// An algorithm for TLS certificate compression (RFC 8879).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CertCompression {
    Brotli,
    Zlib,
    Zstd,
}

/// When a new QUIC client is sent a Retry packet, to make it prove its address (RFC 9000 §8.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum AddressValidation {
    UnderLoad,
    Always,
    Never,
}

/// The settings for serving files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileServingSettings {
    /// The size of each worker's file cache, in bytes.
    pub cache_size: u64,
    pub content_digest: ContentDigest,
    pub early_hints: EarlyHints,
    /// Whether the plain HTTP listener sends 103 (Early Hints). This is a separate setting because that listener's
    /// clients are proxies, and some proxies mistake a 103 for the final response.
    pub early_hints_on_plain: bool,
    /// Whether the Unix socket listener sends 103 (Early Hints). Its clients are proxies too.
    pub early_hints_on_unix: bool,
    /// Maps a file extension, in lower case, to its media type. These entries override the built-in table.
    pub media_types: BTreeMap<String, String>,
}

/// How the `Content-Digest` field (RFC 9530) is sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ContentDigest {
    /// It is a trailer if the client accepts trailers, and otherwise a header.
    Auto,
    /// It is never a trailer.
    Header,
    Off,
}

/// The HTTP versions on which 103 (Early Hints) responses are sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum EarlyHints {
    All,
    H2AndH3,
    Off,
}

/// The settings of one virtual host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vhost {
    /// There is always at least one name. The first name stands for the vhost in log lines and in metrics.
    pub names: Vec<ServerName>,
    /// The document root. A vhost has either this or `redirect_to`.
    pub root: Option<PathBuf>,
    /// The URL to which all requests are redirected. It has no final slash, and the request's path is appended to it.
    pub redirect_to: Option<String>,
    pub redirects: Redirects,
    /// The directories outside the document root into which a symlink may point.
    pub symlink_roots: Vec<PathBuf>,
    /// Maps each user name to the bcrypt hash of its password. It is None if the vhost needs no password. If the map is
    /// empty, nobody can log in.
    pub users: Option<BTreeMap<String, String>>,
    /// Whether the vhost's certificate is ordered by ACME, and so may arrive after the workers have started.
    pub uses_acme: bool,
    /// Whether a directory that has no index file is listed.
    pub dir_listing: bool,
    /// Whether names that start with a dot are served.
    pub dotfiles: bool,
    /// The file names to try, in order, when a directory is requested.
    pub index_files: Vec<String>,
    /// The `max-age` for `Cache-Control`.
    pub cache_max_age: Option<Duration>,
    /// Whether successful responses have a `Cache-Status` header.
    pub cache_status: bool,
    /// Whether `/about` is answered with `about.html`.
    pub clean_urls: bool,
    /// The page that is served for paths that do not exist. It is a path under the root, and starts with a slash.
    pub fallback: Option<String>,
    /// Maps a status code to the page that is its body. Each page is a path under the root, and starts with a slash.
    pub error_pages: BTreeMap<u16, String>,
    /// The client networks that are served. If the list is empty, all networks are.
    pub allow: Vec<IpNet>,
    /// The client networks that are refused, even if they are in `allow`.
    pub deny: Vec<IpNet>,
    /// The names and values of the security headers for all of this vhost's responses.
    pub security_headers: Vec<(String, String)>,
    /// All rules that match a request apply, and a later rule overrides an earlier one.
    pub header_rules: Vec<HeaderRule>,
    /// The log for this vhost's requests. It is None if they are not logged.
    pub access_log: Option<LogTarget>,
}

/// A vhost's redirects, by the path that is requested.
///
/// The keys are in a canonical form, in which everything but plain ASCII is percent-encoded. A request's path must be
/// put in the same form before it is looked up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Redirects {
    /// The redirects that match one whole path.
    pub exact: BTreeMap<String, Redirect>,
    /// The redirects that match all paths with a prefix. The key is the configured pattern without its final `*`.
    pub prefixes: BTreeMap<String, Redirect>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redirect {
    /// The target: a path or a URL, in ASCII.
    pub to: String,
    /// Whether the part of the request's path after the matched prefix is appended to the target.
    pub appends_path_suffix: bool,
    pub status: u16,
}

/// Response headers for the paths that match a pattern.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeaderRule {
    pub glob: String,
    /// The names and values of the headers to set. An empty value removes the header.
    pub headers: Vec<(String, String)>,
}

/// Where a log is written. Different releases exchange this type, so its variants' order and names are frozen.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LogTarget {
    Stderr,
    File(PathBuf),
}

impl PoolSettings {
    /// Returns all the access logs that the pool's workers write to.
    pub fn log_targets(&self) -> BTreeSet<LogTarget> {
        let vhost_logs = self.vhosts.iter().filter_map(|vhost| vhost.access_log.as_ref());
        vhost_logs.chain(&self.server.access_log).cloned().collect()
    }
}

impl Proxies {
    /// Whether `address` is that of a trusted proxy. An IPv4-mapped IPv6 address counts as its IPv4 address.
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

impl Vhost {
    /// Returns all the directories that the vhost's files may be in: first the document root, then the symlink roots.
    pub fn directories(&self) -> impl Iterator<Item = &PathBuf> {
        self.root.iter().chain(&self.symlink_roots)
    }
}

impl LogTarget {
    /// Returns the target for standard output. It has no variant of its own, because the workers of earlier releases
    /// that are still running after an upgrade could not decode a new variant.
    pub fn stdout() -> Self {
        Self::File(STDOUT_PATH.into())
    }

    /// If this target is the master's standard output or standard error, returns the number of that descriptor.
    ///
    /// Such a target must not be opened by its path, because that fails if the stream is a socket, as under systemd.
    pub fn standard_stream(&self) -> Option<i32> {
        match self {
            Self::Stderr => Some(libc::STDERR_FILENO),
            Self::File(path) if path.as_os_str() == STDERR_PATH => Some(libc::STDERR_FILENO),
            Self::File(path) if path.as_os_str() == STDOUT_PATH => Some(libc::STDOUT_FILENO),
            Self::File(_) => None,
        }
    }
}
