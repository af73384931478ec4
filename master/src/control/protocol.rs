//! The messages of the control socket. A command sends the name of its request on one line. When the outcome is known,
//! the master sends an [`Answer`] as one line of JSON, and closes the connection.
//!
//! A command of one release may talk to a master of another. Requests and fields can therefore be added, but existing
//! ones must not be renamed or changed. `taberna status --json` also prints [`Status`] with these field names.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq)]
pub enum Request {
    Reload,
    Upgrade,
    Stop,
    Status,
}

impl Request {
    pub const ALL: [Self; 4] = [Self::Reload, Self::Upgrade, Self::Stop, Self::Status];

    /// Returns the text that stands for the request on the socket.
    pub fn wire_name(self) -> &'static str {
        match self {
            Self::Reload => "reload",
            Self::Upgrade => "upgrade",
            Self::Stop => "stop",
            Self::Status => "status",
        }
    }
}

/// The master's answer to any request.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    /// The text that the command prints on success, such as "reloaded".
    pub message: String,
    /// The problems that the command prints. The request has succeeded if there are none.
    pub faults: Vec<String>,
    /// Only the answer to [`Request::Status`] has this.
    pub status: Option<Status>,
}

/// What `taberna status` shows.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The master comes first, and its children follow.
    pub processes: Vec<ProcessStatus>,
    pub certificates: Vec<CertificateStatus>,
    /// The reasons why parts of the configuration are not active.
    pub faults: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessStatus {
    pub pid: i32,
    /// One of `master`, `worker`, `keeper`, `router` and `metrics`.
    pub role: String,
    pub tenant: Option<String>,
    /// The number of the start, reload, upgrade or root swap that the process belongs to. For the master, it is the
    /// highest number among the children that serve.
    pub generation: u64,
    /// For the master, one of `running`, `reloading`, `upgrading` and `stopping`. For a child, one of `starting`,
    /// `serving`, `draining` and `stopping`.
    pub state: String,
    /// The number of open TCP and QUIC connections.
    pub connections: u64,
    /// This is None for a child that has not finished starting.
    pub uid: Option<u32>,
    /// The names of the sandbox layers that are in force, such as `seccomp`.
    pub sandbox: Vec<String>,
    /// The version of the binary that the process runs.
    pub version: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CertificateStatus {
    pub vhost: String,
    pub tenant: Option<String>,
    /// Where the certificate comes from: `acme`, or `file` for any other.
    pub source: String,
    /// When the certificate expires, in RFC 3339 format. It is empty while the vhost waits for its first certificate.
    pub expires: String,
    /// When the next certificate will be ordered from the ACME server, in RFC 3339 format.
    pub next_attempt: Option<String>,
    /// Why the last ACME order has failed.
    pub error: Option<String>,
}
