//! What a configuration says, once read and checked.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use taberna_ipc::message::Level;
use taberna_ipc::settings::{LogTarget, ServerSettings, Vhost};
use taberna_ipc::start::SandboxMode;

use crate::ids::PoolId;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Listen,
    pub process: Process,
    pub server: ServerSettings,
    pub acme: Acme,
    pub sites: Vec<Site>,
    pub tenants: Vec<Tenant>,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<String>,
}

/// A list is empty where its section is not enabled.
#[derive(Clone, Debug, PartialEq)]
pub struct Listen {
    pub https: Vec<SocketAddr>,
    pub redirect: Vec<SocketAddr>,
    pub plain: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
    pub unix: Option<UnixSocket>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UnixSocket {
    pub path: PathBuf,
    pub mode: u32,
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Process {
    pub workers: usize,
    pub user: Option<String>,
    pub group: Option<String>,
    pub sandbox: SandboxMode,
    pub drain_timeout: Duration,
    pub shutdown_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub error_log: Option<LogTarget>,
    /// The least severe level that the error log takes.
    pub log_level: Level,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Acme {
    pub directory: String,
    pub email: Option<String>,
    /// None for a user without a home.
    pub state_dir: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub profile: Option<String>,
    /// An external account's id, and the file with its key.
    pub binding: Option<(String, PathBuf)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub vhost: Vhost,
    /// None if there is no HTTPS listener, an authority has yet to issue it, or that part of the configuration is faulty.
    pub tls: Option<KeyFiles>,
    pub password_file: Option<PathBuf>,
    pub tenant: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub chain: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub name: String,
    pub user: String,
    pub group: Option<String>,
    pub workers: usize,
    pub max_connections: Option<u32>,
    pub memory_limit: Option<u64>,
}

impl Site {
    pub(crate) fn pool(&self) -> PoolId {
        self.tenant.clone().map_or(PoolId::Main, PoolId::Tenant)
    }
}
