//! The *handover*: the state that a master leaves to the binary that replaces it. It consists of JSON in a sealed
//! memfd, and of the open descriptors that the JSON refers to. It contains private keys.
//!
//! Every release must be able to read the formats of all earlier releases. So a new field needs a default, and a
//! renamed field must keep its serialized name. For any other change, raise [`FORMAT_VERSION`] and convert the old
//! format here. A test checks this against `handover-1.json`, which must never change.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::descriptor::{self, Descriptor};
use taberna_ipc::keeper::ValidatedCertificate;
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::LogTarget;
use zeroize::Zeroizing;

use crate::accounts::GetentCache;
use crate::certificates::{Identity, Keyring, VhostId};
use crate::children::group::GroupRecord;
use crate::children::secrets::SessionSecrets;
use crate::ids::{Generation, GroupId};
use crate::listeners::Listeners;
use crate::listeners::udp_slots::UdpSlots;
use crate::metrics::MetricTotals;
use crate::pid_file::PidFile;
use crate::plan::FallbackState;
use crate::source::ConfigSource;
use crate::spawning::Executable;
use crate::sys;

const FORMAT_VERSION: u32 = 1;
/// The environment variable that gives the new binary the descriptor number of the memfd.
pub const MEMFD_VARIABLE: &str = "TABERNA_HANDOVER";
/// The number that stands in the header for a descriptor that is not passed on.
const OMITTED_DESCRIPTOR: RawFd = -1;

/// The first line of the memfd. The [`Handover`] follows it.
#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    /// The numbers of the inherited descriptors. Each [`Descriptor`] in the handover is an index into this list.
    descriptors: Vec<RawFd>,
}

/// All that the new master needs to go on where the old one stopped.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    pub source: ConfigSource,
    /// The path by which the server was first started. Every upgrade opens the new binary at this path.
    #[serde(rename = "start_path")]
    pub binary_path: PathBuf,
    /// The new binary.
    pub executable: Executable,
    /// The highest generation that has been assigned.
    #[serde(rename = "generation")]
    pub last_generation: Generation,
    /// The highest group id that has been assigned.
    #[serde(rename = "last_cohort")]
    pub last_group: GroupId,
    #[serde(rename = "cohorts")]
    pub groups: Vec<RunningGroup>,
    pub listeners: Listeners,
    /// The UDP sockets for QUIC, which children borrow.
    pub slots: UdpSlots,
    /// The open log files.
    pub logs: Vec<(LogTarget, Descriptor)>,
    /// The file that the error log is written to. None if that log is off.
    pub error_log: Option<Descriptor>,
    pub secrets: SessionSecrets,
    pub certificates: Vec<SavedCertificate>,
    #[serde(default, rename = "directory")]
    pub getent_cache: GetentCache,
    pub pid_file: PidFile,
    pub shutdown_timeout: Duration,
    pub drain_timeout: Duration,
    #[serde(rename = "totals")]
    pub metric_totals: MetricTotals,
    /// The connections of the control socket whose request has not arrived yet.
    #[serde(rename = "callers")]
    pub new_callers: Vec<Descriptor>,
    /// The connections of the control socket that wait for the outcome of this upgrade.
    #[serde(rename = "waiters")]
    pub waiting_callers: Vec<Descriptor>,
    /// The connections of the control socket that wait for a further upgrade. This is None if no further upgrade has
    /// been requested, and an empty list if only a signal has requested one.
    #[serde(rename = "wanted_upgrade")]
    pub next_upgrade_callers: Option<Vec<Descriptor>>,
}

/// A group (a pool's children of one generation) that the new master inherits.
#[derive(Serialize, Deserialize)]
pub struct RunningGroup {
    pub id: GroupId,
    #[serde(rename = "facts")]
    pub record: GroupRecord,
    pub children: Vec<RunningChild>,
}

/// A child that the new master inherits. It is serving, or it is draining: finishing its connections before it exits.
#[derive(Serialize, Deserialize)]
pub struct RunningChild {
    pub pid: i32,
    /// The master's end of the socket pair that connects it to the child.
    pub channel: Descriptor,
    #[serde(rename = "layers")]
    pub sandbox_layers: SandboxLayers,
    /// Whether the child is its group's keeper, which holds the private keys and signs for the workers.
    #[serde(default)]
    pub is_keeper: bool,
    /// How long the child may go on draining. None if it is serving.
    #[serde(rename = "drain_left")]
    pub drain_time_left: Option<Duration>,
}

/// A certificate that is in use, with its private key. The new master falls back on it if a vhost's certificate files
/// are bad at the time of the upgrade.
#[derive(Serialize, Deserialize)]
pub struct SavedCertificate {
    /// The vhosts that use the certificate.
    vhosts: Vec<VhostId>,
    /// Each certificate of the chain is DER, in base64.
    chain: Vec<String>,
    /// The private key is DER, in base64.
    key: Zeroizing<String>,
    /// The names that the certificate is valid for.
    names: Vec<ServerName>,
    /// When the certificate expires, in seconds since 1970.
    not_after: i64,
}

/// Whether the reader of a handover gets the descriptors that it refers to.
#[derive(Clone, Copy, PartialEq)]
pub enum DescriptorMode {
    /// The descriptors are duplicated, so that the new master can inherit them.
    Duplicate,
    /// The descriptors are left out. This is for the probe, the child in which a new binary is tested.
    Omit,
}

/// The result of [`write`].
pub struct WrittenHandover {
    /// The sealed memfd, positioned at its start. It has the close-on-exec flag.
    pub memfd: File,
    /// The duplicates that the memfd refers to. They have no close-on-exec flag, and must not be dropped before the
    /// exec.
    pub duplicates: Vec<OwnedFd>,
}

/// Serializes the handover into a new memfd.
pub fn write(handover: &Handover, mode: DescriptorMode) -> Result<WrittenHandover> {
    let (json, descriptors) = descriptor::serialize_with_table(|| serde_json::to_vec(handover).map(Zeroizing::new));
    let mut duplicates = Vec::new();
    let mut numbers = Vec::new();
    for descriptor in &descriptors {
        if mode == DescriptorMode::Omit {
            numbers.push(OMITTED_DESCRIPTOR);
            continue;
        }
        let duplicate = nix::unistd::dup(descriptor)?;
        numbers.push(duplicate.as_raw_fd());
        duplicates.push(duplicate);
    }

    let mut memfd = File::from(memfd_create("taberna-handover", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    let header = serde_json::to_string(&Header { format: FORMAT_VERSION, descriptors: numbers })?;
    writeln!(memfd, "{header}")?;
    memfd.write_all(&json?)?;
    memfd.rewind()?;
    let seals = SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL;
    fcntl(&memfd, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(WrittenHandover { memfd, duplicates })
}

/// Reads a handover. `take_descriptor` is called once for each descriptor number in the header.
pub fn read(mut input: impl Read, take_descriptor: impl FnMut(RawFd) -> io::Result<OwnedFd>) -> Result<Handover> {
    let mut text = Zeroizing::new(String::new());
    input.read_to_string(&mut text)?;
    let (header_json, handover_json) = text.split_once('\n').context("it is cut short")?;
    let header: Header = serde_json::from_str(header_json)?;
    ensure!(
        header.format == FORMAT_VERSION,
        "it has format {}, and this binary knows only up to {FORMAT_VERSION}; to go back this far, restart the server",
        header.format
    );
    let descriptors = header.descriptors.into_iter().map(take_descriptor).collect::<Result<_, _>>()?;
    let handover = descriptor::deserialize_with_table(descriptors, || serde_json::from_str(handover_json))?;
    Ok(handover)
}

/// Reads the previous binary's handover. Returns None if this process was not started by an upgrade.
///
/// Call it only once, because it takes ownership of the inherited descriptors.
pub fn read_inherited() -> Result<Option<Handover>> {
    let Ok(memfd_number) = std::env::var(MEMFD_VARIABLE) else { return Ok(None) };
    let memfd = File::from(sys::adopt_descriptor(memfd_number.parse()?)?);
    read(memfd, sys::adopt_descriptor).map(Some)
}

impl Handover {
    /// Returns the certificates and user accounts that the new master falls back on if it cannot read them anew.
    pub fn fallback_state(&self) -> FallbackState {
        let mut keyring = Keyring::default();
        for saved in &self.certificates {
            let identity = saved.to_identity();
            for vhost in &saved.vhosts {
                keyring.by_vhost.insert(vhost.clone(), identity.clone());
            }
        }
        FallbackState { keyring, getent_cache: self.getent_cache.clone() }
    }
}

impl RunningGroup {
    /// Whether the group has a child that is not draining.
    pub fn is_serving(&self) -> bool {
        self.children.iter().any(|child| child.drain_time_left.is_none())
    }
}

impl SavedCertificate {
    /// Returns all of the keyring's certificates. One that several vhosts share is listed only once.
    pub fn all_from_keyring(keyring: &Keyring) -> Vec<Self> {
        let mut by_address = HashMap::new();
        for (vhost, identity) in &keyring.by_vhost {
            let address = Arc::as_ptr(&identity.certificate);
            let saved = by_address.entry(address).or_insert_with(|| Self::from_identity(identity));
            saved.vhosts.push(vhost.clone());
        }
        by_address.into_values().collect()
    }

    /// Encodes a certificate and its key. The list of vhosts is left empty.
    fn from_identity(identity: &Identity) -> Self {
        let certificate = &identity.certificate;
        Self {
            vhosts: Vec::new(),
            chain: certificate.chain.iter().map(|der| BASE64.encode(der)).collect(),
            key: BASE64.encode(&*identity.key.der).into(),
            names: certificate.names.clone(),
            not_after: certificate.not_after,
        }
    }

    fn to_identity(&self) -> Identity {
        // The previous master has encoded the chain and the key itself, so decoding them does not fail.
        let chain = self.chain.iter().filter_map(|encoded| BASE64.decode(encoded).ok()).collect();
        let key = BASE64.decode(&*self.key).unwrap_or_default();
        let certificate =
            Certificate { chain, names: self.names.clone(), not_after: self.not_after, ..Certificate::default() };
        Identity::from(ValidatedCertificate { certificate, key_der: key.into() })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    const FIRST_FORMAT: &str = include_str!("handover-1.json");

    fn read_text(text: &str) -> Result<Handover> {
        read(text.as_bytes(), |_| Ok(File::open("/dev/null")?.into()))
    }

    /// Whether `new` equals `old`, except that its objects may have more fields.
    fn is_superset(new: &Value, old: &Value) -> bool {
        match (new, old) {
            (Value::Object(new_fields), Value::Object(old_fields)) => old_fields.iter().all(|(name, old_value)| {
                new_fields.get(name).is_some_and(|new_value| is_superset(new_value, old_value))
            }),
            (Value::Array(new_items), Value::Array(old_items)) => {
                new_items.len() == old_items.len()
                    && new_items.iter().zip(old_items).all(|(new_item, old_item)| is_superset(new_item, old_item))
            }
            _ => new == old,
        }
    }

    #[test]
    fn the_first_format_is_read_without_loss() {
        let handover = read_text(FIRST_FORMAT).unwrap();
        assert!(handover.groups.iter().any(RunningGroup::is_serving));
        assert!(!handover.fallback_state().keyring.by_vhost.is_empty());

        let (_header, original_json) = FIRST_FORMAT.split_once('\n').unwrap();
        let original: Value = serde_json::from_str(original_json).unwrap();
        let (rewritten, _descriptors) = descriptor::serialize_with_table(|| serde_json::to_value(&handover).unwrap());
        assert!(is_superset(&rewritten, &original), "{rewritten}");
    }

    #[test]
    fn the_first_formats_serve_options_are_read_without_loss() {
        let old = serde_json::json!({"Serve": {"dir": ".", "listen": "8443", "cert": "c", "key": "k", "user": "u"}});
        let origin: crate::source::ConfigOrigin = serde_json::from_value(old.clone()).unwrap();
        assert!(is_superset(&serde_json::to_value(origin).unwrap(), &old));
    }

    #[test]
    fn a_later_format_is_refused() {
        let later_format = FIRST_FORMAT.replacen("\"format\":1", "\"format\":999", 1);
        let error = read_text(&later_format).err().unwrap();
        assert!(error.to_string().contains("format 999"), "{error}");
    }
}
