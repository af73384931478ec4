//! A caller sends one word on a line, and gets one line of JSON when the outcome is known.
//!
//! A command of one release talks to a master of another, so words and fields can be added but not changed.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq)]
pub enum Request {
    Reload,
    Upgrade,
    Stop,
    Status,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub message: String,
    /// Empty on success.
    pub faults: Vec<String>,
    pub status: Option<Status>,
}

impl Request {
    pub const ALL: [Self; 4] = [Self::Reload, Self::Upgrade, Self::Stop, Self::Status];

    pub fn word(self) -> &'static str {
        match self {
            Self::Reload => "reload",
            Self::Upgrade => "upgrade",
            Self::Stop => "stop",
            Self::Status => "status",
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The master first.
    pub processes: Vec<ProcessStatus>,
    pub certificates: Vec<CertificateStatus>,
    /// Why parts of the configuration are not in service.
    pub faults: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessStatus {
    pub pid: i32,
    pub role: String,
    pub tenant: Option<String>,
    pub generation: u64,
    pub state: String,
    pub connections: u64,
    pub uid: Option<u32>,
    pub sandbox: Vec<String>,
    pub version: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CertificateStatus {
    pub vhost: String,
    pub tenant: Option<String>,
    /// `file` or `acme`.
    pub source: String,
    /// RFC 3339. Empty while it waits for its first certificate.
    pub expires: String,
    pub next_attempt: Option<String>,
    pub error: Option<String>,
}
