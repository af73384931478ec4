//! The types that hold a configuration once it has been read and checked. `docs/configuration.md` describes each key.
//!
//! Settings that the workers need have their types in `taberna_ipc::settings`. The others are here.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use taberna_ipc::message::Level;
use taberna_ipc::settings::{LogTarget, ServerSettings, Vhost};
use taberna_ipc::start::SandboxMode;

use crate::ids::PoolId;

/// A whole configuration: the main file and the files that it includes.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: ListenConfig,
    pub process: ProcessConfig,
    /// The part of `[server]` that is sent to the workers.
    pub server: ServerSettings,
    pub acme: AcmeConfig,
    /// The `[[vhost]]` blocks, in the order in which they were read. The first one serves clients that send no SNI.
    pub vhost_configs: Vec<VhostConfig>,
    pub tenants: Vec<Tenant>,
    /// Messages about settings that are allowed, but are probably not what the operator meant.
    pub warnings: Vec<String>,
}

/// The addresses to listen on. A list is empty if its section is not enabled.
#[derive(Clone, Debug, PartialEq)]
pub struct ListenConfig {
    /// The addresses for HTTPS, on both TCP and UDP.
    pub https: Vec<SocketAddr>,
    /// The addresses for plain HTTP that redirects to HTTPS.
    pub redirect: Vec<SocketAddr>,
    /// The addresses for plain HTTP that serves files, for use behind a proxy.
    pub plain: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
    pub unix: Option<UnixSocketConfig>,
}

/// `[server.unix]`: a Unix socket that serves plain HTTP to a proxy on the same machine.
#[derive(Clone, Debug, PartialEq)]
pub struct UnixSocketConfig {
    pub path: PathBuf,
    /// The permission bits of the socket file.
    pub mode: u32,
    /// The name or gid of the socket file's group. With None, the file keeps the master's group.
    pub group: Option<String>,
}

/// How the master runs itself and its children: `[server.process]`, and three keys of `[server]`.
#[derive(Clone, Debug, PartialEq)]
pub struct ProcessConfig {
    /// The number of workers for the vhosts that have no tenant. It is at least 1.
    pub workers: usize,
    /// The name or uid of those workers' user.
    pub user: Option<String>,
    /// The name or gid of those workers' group.
    pub group: Option<String>,
    pub sandbox: SandboxMode,
    /// How long a worker that has been replaced may go on with its transfers.
    pub drain_timeout: Duration,
    /// How long the server waits for requests in flight when it stops.
    pub shutdown_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    /// This is None if the error log is off.
    pub error_log: Option<LogTarget>,
    /// The least severe level that is written to the error log.
    pub log_level: Level,
}

/// `[server.acme]`: where and how certificates are ordered (RFC 8555).
#[derive(Clone, Debug, PartialEq)]
pub struct AcmeConfig {
    /// The URL of the ACME server's directory.
    pub directory_url: String,
    pub email: Option<String>,
    /// Where accounts and certificates are stored. This is None if the key is not set and the user has no home.
    pub state_dir: Option<PathBuf>,
    /// The root certificates against which the ACME server's own certificate is checked.
    pub ca_file: Option<PathBuf>,
    /// The kind of certificate to order, out of those that the CA offers.
    pub profile: Option<String>,
    /// The existing account to which a new ACME account is bound, if one is configured.
    pub external_account: Option<ExternalAccountConfig>,
}

/// `[server.acme.eab]`: the credentials for external account binding (RFC 8555 §7.3.4).
#[derive(Clone, Debug, PartialEq)]
pub struct ExternalAccountConfig {
    /// The id by which the CA knows the key.
    pub key_id: String,
    /// The file that holds the key in base64.
    pub key_file: PathBuf,
}

/// One `[[vhost]]` block: the settings that are sent to the workers, and those that only the master uses.
#[derive(Clone, Debug, PartialEq)]
pub struct VhostConfig {
    pub vhost: Vhost,
    /// The paths of the vhost's certificate and key. This is None if there is no HTTPS listener, or if `cert` or `key`
    /// is missing or invalid. With ACME it is None until `acme/plan.rs` finds a stored certificate and fills it in.
    pub certificate_paths: Option<CertificatePaths>,
    pub password_file: Option<PathBuf>,
    /// The name of the tenant whose workers serve the vhost.
    pub tenant: Option<String>,
}

/// The paths of a certificate and its private key. They may all name the same file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CertificatePaths {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// The intermediate certificates, if `cert` lacks them.
    pub chain: Option<PathBuf>,
}

/// One `[[tenant]]` block. A tenant's vhosts are served by workers of their own, which run as the tenant's user.
#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub name: String,
    /// A user name or a uid.
    pub user: String,
    /// A group name or a gid. None means the user's primary group.
    pub group: Option<String>,
    /// The number of workers. It is at least 1.
    pub workers: usize,
    /// The limit for all the tenant's workers together. None means no limit.
    pub max_connections: Option<u32>,
    /// The limit in bytes for all the tenant's workers together. None means no limit.
    pub memory_limit: Option<u64>,
}

impl VhostConfig {
    /// Returns the pool of workers that serves this vhost.
    pub(crate) fn pool(&self) -> PoolId {
        match &self.tenant {
            Some(tenant) => PoolId::Tenant(tenant.clone()),
            None => PoolId::Main,
        }
    }
}
