//! A pool's validated settings. Two pools behave alike exactly when these compare equal.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::names::ServerName;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolSettings {
    pub server: ServerSettings,
    pub vhosts: Vec<Vhost>,
    /// Names of other pools that this one must know: those under its wildcards, and those it redirects.
    pub foreign_names: Vec<ServerName>,
    /// Password files, which are never served.
    pub secret_files: BTreeSet<SecretFile>,
}

/// As the master finds it. A worker may not be allowed to look where it lies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SecretFile {
    /// As configured, and with the symlinks followed.
    pub paths: BTreeSet<PathBuf>,
    /// Its device and inode.
    pub identity: Option<(u64, u64)>,
}

/// What holds for all of a pool's vhosts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerSettings {
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub proxies: Proxies,
    pub tls: TlsSettings,
    pub files: FileSettings,
    /// For responses that belong to no vhost.
    pub security_headers: Vec<(String, String)>,
    pub access_log: Option<LogTarget>,
    pub access_log_format: LogFormat,
    /// Replaces the listener's port in Alt-Svc and redirects.
    pub public_port: Option<u16>,
    /// The first vhost answers every SNI and Host.
    pub any_host: bool,
    pub metrics: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timeouts {
    pub read_header: Duration,
    pub read: Duration,
    pub write: Duration,
    pub idle: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    pub max_header_bytes: usize,
    pub max_connections: Option<u32>,
    pub max_connections_per_ip: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Proxies {
    pub trusted: Vec<IpNet>,
    pub proxy_protocol: bool,
    pub forwarded_header: ForwardedHeader,
}

/// Which header names the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ForwardedHeader {
    #[default]
    Either,
    Forwarded,
    XForwardedFor,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum LogFormat {
    Json,
    Combined,
    /// For people at a terminal.
    Short,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TlsSettings {
    pub cert_compression: Vec<CertCompression>,
    pub early_data: bool,
    pub address_validation: AddressValidation,
    pub congestion_control: CongestionControl,
}

/// For QUIC.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum CongestionControl {
    Bbr,
    Cubic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CertCompression {
    Brotli,
    Zlib,
    Zstd,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum AddressValidation {
    UnderLoad,
    Always,
    Never,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileSettings {
    pub cache_size: u64,
    pub content_digest: ContentDigest,
    pub early_hints: EarlyHints,
    /// These two listeners face proxies, some of which take a 103 for the response.
    pub early_hints_on_plain: bool,
    pub early_hints_on_unix: bool,
    /// Lower-case extension to media type, laid over the built-in table.
    pub media_types: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ContentDigest {
    Auto,
    Header,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum EarlyHints {
    All,
    H2AndH3,
    Off,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vhost {
    /// Never empty. The first one labels the vhost in messages and metrics.
    pub names: Vec<ServerName>,
    /// A vhost has either this or `redirect_to`.
    pub root: Option<PathBuf>,
    /// A URL without a final slash, which the request's path follows.
    pub redirect_to: Option<String>,
    pub redirects: Redirects,
    /// Other folders in which a symlink may end.
    pub symlink_roots: Vec<PathBuf>,
    /// Each user's bcrypt hash, if the vhost needs a password.
    pub users: Option<BTreeMap<String, String>>,
    /// Its certificate comes from an authority while the workers run.
    pub uses_acme: bool,
    pub dir_listing: bool,
    pub dotfiles: bool,
    pub index_files: Vec<String>,
    pub cache_max_age: Option<Duration>,
    pub cache_status: bool,
    pub clean_urls: bool,
    /// This and the error pages are paths under the root, starting with a slash.
    pub fallback: Option<String>,
    pub error_pages: BTreeMap<u16, String>,
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
    pub security_headers: Vec<(String, String)>,
    pub header_rules: Vec<HeaderRule>,
    pub access_log: Option<LogTarget>,
}

/// Keyed by paths in one spelling, in which all that is not plain ASCII is escaped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Redirects {
    pub exact: BTreeMap<String, Redirect>,
    /// Without their `*`.
    pub prefixes: BTreeMap<String, Redirect>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redirect {
    /// A path or a URL, in ASCII.
    pub to: String,
    /// What follows the prefix in the request is added to `to`.
    pub keeps_rest: bool,
    pub status: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeaderRule {
    pub glob: String,
    /// An empty value removes the header.
    pub set: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LogTarget {
    Stderr,
    File(PathBuf),
}

impl LogTarget {
    /// Not a variant, because running workers of earlier releases have to understand it.
    pub fn stdout() -> Self {
        Self::File("/dev/stdout".into())
    }
}

impl Vhost {
    /// Every folder that its files may be in.
    pub fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        self.root.iter().chain(&self.symlink_roots)
    }
}

impl PoolSettings {
    pub fn log_targets(&self) -> BTreeSet<LogTarget> {
        let of_vhosts = self.vhosts.iter().map(|vhost| &vhost.access_log);
        of_vhosts.chain([&self.server.access_log]).flatten().cloned().collect()
    }
}

impl Proxies {
    pub fn trusts(&self, address: std::net::IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

impl LogTarget {
    /// The number of the master's standard stream that it stands for. Opening those by name fails where they are
    /// sockets, as under systemd.
    pub fn standard_stream(&self) -> Option<i32> {
        match self {
            Self::File(path) if path.as_os_str() == "/dev/stdout" => Some(libc::STDOUT_FILENO),
            Self::File(path) if path.as_os_str() != "/dev/stderr" => None,
            _ => Some(libc::STDERR_FILENO),
        }
    }
}
