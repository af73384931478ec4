//! What a master leaves to the binary that replaces it: JSON in a sealed memfd, and the descriptors that it names.
//!
//! Every later release must read every earlier format. Add fields with defaults; for any other change, raise
//! [`FORMAT`] and convert the old one here. `handover-1.json` holds us to that.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::descriptor::{self, Descriptor};
use taberna_ipc::keeper::ValidatedCertificate;
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::settings::LogTarget;
use zeroize::Zeroizing;

use crate::accounts::GetentCache;
use crate::certificates::{Identity, Keyring, VhostKey};
use crate::children::group::GroupRecord;
use crate::children::secrets::Secrets;
use crate::ids::{Generation, GroupId};
use crate::listeners::Listeners;
use crate::listeners::slots::Slots;
use crate::metrics::MetricTotals;
use crate::pid_file::PidFile;
use crate::plan::FallbackState;
use crate::source::ConfigSource;
use crate::spawning::Executable;
use crate::sys;

pub const FORMAT: u32 = 1;
/// Holds the memfd's number.
pub const VARIABLE: &str = "TABERNA_HANDOVER";

/// The first line of the memfd. The state follows.
#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    descriptors: Vec<RawFd>,
}

#[derive(Serialize, Deserialize)]
pub struct State {
    pub source: ConfigSource,
    pub start_path: PathBuf,
    /// The new one.
    pub executable: Executable,
    pub generation: Generation,
    #[serde(rename = "last_cohort")]
    pub last_group: GroupId,
    #[serde(rename = "cohorts")]
    pub groups: Vec<LivingGroup>,
    pub listeners: Listeners,
    pub slots: Slots,
    pub logs: Vec<(LogTarget, Descriptor)>,
    pub error_log: Option<Descriptor>,
    pub secrets: Secrets,
    pub certificates: Vec<KeptCertificate>,
    #[serde(default)]
    pub directory: GetentCache,
    pub pid_file: PidFile,
    pub shutdown_timeout: Duration,
    pub drain_timeout: Duration,
    pub totals: MetricTotals,
    /// Those whose request has not arrived, those who wait for this upgrade, and those who wait for another.
    pub callers: Vec<Descriptor>,
    pub waiters: Vec<Descriptor>,
    pub wanted_upgrade: Option<Vec<Descriptor>>,
}

#[derive(Serialize, Deserialize)]
pub struct LivingGroup {
    pub id: GroupId,
    #[serde(rename = "facts")]
    pub record: GroupRecord,
    pub children: Vec<LivingChild>,
}

#[derive(Serialize, Deserialize)]
pub struct LivingChild {
    pub pid: i32,
    pub channel: Descriptor,
    pub layers: SandboxLayers,
    #[serde(default)]
    pub is_keeper: bool,
    /// None while it serves.
    pub drain_left: Option<Duration>,
}

/// For a vhost whose files are bad at the time of the upgrade. Chain and key are DER, in base64.
#[derive(Serialize, Deserialize)]
pub struct KeptCertificate {
    vhosts: Vec<VhostKey>,
    chain: Vec<String>,
    key: Zeroizing<String>,
    names: Vec<taberna_ipc::names::ServerName>,
    not_after: i64,
}

/// The memfd, and duplicates of the descriptors that it names. Unlike the memfd, those stay open across an exec.
pub fn write(state: &State, with_descriptors: bool) -> Result<(File, Vec<OwnedFd>)> {
    let (json, table) = descriptor::collect(|| serde_json::to_vec(state).map(Zeroizing::new));
    let duplicates: Vec<OwnedFd> =
        table.iter().filter(|_| with_descriptors).map(nix::unistd::dup).collect::<Result<_, _>>()?;
    let descriptors = (0..table.len()).map(|index| duplicates.get(index).map_or(-1, AsRawFd::as_raw_fd)).collect();
    let mut memory = File::from(memfd_create("taberna-handover", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    writeln!(memory, "{}", serde_json::to_string(&Header { format: FORMAT, descriptors })?)?;
    memory.write_all(&json?)?;
    memory.rewind()?;
    fcntl(
        &memory,
        FcntlArg::F_ADD_SEALS(
            SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL,
        ),
    )?;
    Ok((memory, duplicates))
}

/// `obtain` turns a number into a descriptor.
pub fn read(mut input: impl Read, obtain: impl FnMut(RawFd) -> std::io::Result<OwnedFd>) -> Result<State> {
    let mut text = Zeroizing::new(String::new());
    input.read_to_string(&mut text)?;
    let (header, state) = text.split_once('\n').context("it is cut short")?;
    let Header { format, descriptors } = serde_json::from_str(header)?;
    ensure!(
        format == FORMAT,
        "it has format {format}, and this binary knows only up to {FORMAT}; to go back this far, restart the server"
    );
    let table = descriptors.into_iter().map(obtain).collect::<Result<_, _>>()?;
    Ok(descriptor::supply(table, || serde_json::from_str(state))?)
}

/// The previous binary's state, if this process is an upgrade.
pub fn inherited() -> Result<Option<State>> {
    let Ok(number) = std::env::var(VARIABLE) else { return Ok(None) };
    read(File::from(sys::adopt(number.parse()?)?), sys::adopt).map(Some)
}

impl State {
    pub fn memory(&self) -> FallbackState {
        let mut keyring = Keyring::default();
        for kept in &self.certificates {
            let chain = kept.chain.iter().filter_map(|der| STANDARD.decode(der).ok()).collect();
            let certificate =
                Certificate { chain, names: kept.names.clone(), not_after: kept.not_after, ..Certificate::default() };
            let identity = Identity::from(ValidatedCertificate {
                certificate,
                key: STANDARD.decode(&*kept.key).unwrap_or_default().into(),
            });
            keyring.by_vhost.extend(kept.vhosts.iter().map(|vhost| (vhost.clone(), identity.clone())));
        }
        FallbackState { keyring, directory: self.directory.clone() }
    }
}

impl KeptCertificate {
    pub fn all_of(keyring: &Keyring) -> Vec<Self> {
        let mut distinct = std::collections::HashMap::new();
        for (vhost, Identity { certificate, key }) in &keyring.by_vhost {
            let kept = distinct.entry(Arc::as_ptr(certificate)).or_insert_with(|| Self {
                vhosts: Vec::new(),
                chain: certificate.chain.iter().map(|der| STANDARD.encode(der)).collect(),
                key: STANDARD.encode(&*key.der).into(),
                names: certificate.names.clone(),
                not_after: certificate.not_after,
            });
            kept.vhosts.push(vhost.clone());
        }
        distinct.into_values().collect()
    }
}

impl LivingGroup {
    pub fn is_serving(&self) -> bool {
        self.children.iter().any(|child| child.drain_left.is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST_FORMAT: &str = include_str!("handover-1.json");

    fn read_text(text: &str) -> Result<State> {
        read(text.as_bytes(), |_| Ok(File::open("/dev/null")?.into()))
    }

    /// Whether all that `old` holds is in `new`.
    fn covers(new: &serde_json::Value, old: &serde_json::Value) -> bool {
        use serde_json::Value::{Array, Object};
        match (new, old) {
            (Object(new), Object(old)) => old.iter().all(|(key, old)| new.get(key).is_some_and(|new| covers(new, old))),
            (Array(new), Array(old)) => {
                new.len() == old.len() && new.iter().zip(old).all(|(new, old)| covers(new, old))
            }
            _ => new == old,
        }
    }

    #[test]
    fn the_first_format_opens_whole() {
        let state = read_text(FIRST_FORMAT).unwrap();
        assert!(state.groups.iter().any(LivingGroup::is_serving) && !state.memory().keyring.by_vhost.is_empty());
        let (rewritten, _) = descriptor::collect(|| serde_json::to_value(&state).unwrap());
        assert!(
            covers(&rewritten, &serde_json::from_str(FIRST_FORMAT.split_once('\n').unwrap().1).unwrap()),
            "{rewritten}"
        );
    }

    #[test]
    fn the_first_formats_serve_options_open_whole() {
        let old = serde_json::json!({"Serve": {"dir": ".", "listen": "8443", "cert": "c", "key": "k", "user": "u"}});
        let origin: crate::source::ConfigOrigin = serde_json::from_value(old.clone()).unwrap();
        assert!(covers(&serde_json::to_value(origin).unwrap(), &old));
    }

    #[test]
    fn a_later_format_is_refused() {
        let error = read_text(&FIRST_FORMAT.replacen("\"format\":1", "\"format\":999", 1)).err().unwrap();
        assert!(error.to_string().contains("format 999"), "{error}");
    }
}
