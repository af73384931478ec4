//! The certificate for this machine that `taberna serve` makes, and keeps in the user's state directory.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use taberna_ipc::keeper::{KeeperTask, ValidatedCertificate};

use super::keyring;
use crate::config::KeyFiles;
use crate::ids::PoolId;
use crate::paths;
use crate::spawning::one_shot::OneShotRunner;

/// Apple's clients refuse one that lasts over 825 days.
const LIFETIME_DAYS: i64 = 820;
const RENEW_BEFORE: i64 = 30 * 86_400;
const MAX_EARLIER_NAMES: usize = 32;
const CURE: &str = "set XDG_STATE_HOME to a folder you can write, or give --cert and --key";

pub fn files() -> Result<KeyFiles> {
    let folder = paths::user_state()
        .with_context(|| format!("HOME is not set, so there is no place for a certificate; {CURE}"))?;
    Ok(KeyFiles { cert: folder.join("localhost.crt"), key: folder.join("localhost.key"), chain: None })
}

/// Returns the files, made anew if they are missing, broken, about to expire, or do not cover `addresses`.
pub fn for_this_machine(addresses: &[IpAddr], runner: &OneShotRunner) -> Result<KeyFiles> {
    let files = files()?;
    let folder = files.cert.parent().unwrap_or(&files.cert);
    ensure_in(folder, &files, addresses, runner)
        .map_err(|error| anyhow::anyhow!("cannot keep a certificate in {folder:?}: {error:#}; {CURE}"))?;
    Ok(files)
}

fn ensure_in(folder: &Path, files: &KeyFiles, addresses: &[IpAddr], runner: &OneShotRunner) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    // Two servers that start together must not each write half of a pair.
    let lock = File::open(folder)?;
    lock.lock()?;
    let existing = || {
        let errand = KeeperTask::Examine(vec![keyring::read(files, &PoolId::Main).ok()?], Vec::new());
        runner.ask_keeper::<Vec<Result<ValidatedCertificate, String>>>(&PoolId::Main, errand).ok()?.pop()?.ok()
    };
    let mut names = BTreeSet::from(["localhost", "127.0.0.1", "::1"].map(String::from));
    names.extend(addresses.iter().map(IpAddr::to_string));
    if let Some(ValidatedCertificate { certificate, .. }) = existing() {
        let covered: BTreeSet<String> = certificate.names.iter().map(ToString::to_string).collect();
        if covered.is_superset(&names) && certificate.not_after > Timestamp::now().as_second() + RENEW_BEFORE {
            return Ok(());
        }
        // A laptop comes back to the same networks.
        names.extend(covered.into_iter().take(MAX_EARLIER_NAMES));
    }

    let mut parameters = CertificateParams::new(Vec::from_iter(names))?;
    parameters.distinguished_name.push(DnType::CommonName, "taberna on localhost");
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let in_days = |days: i64| {
        let date = jiff::tz::Offset::UTC.to_datetime(Timestamp::now() + SignedDuration::from_hours(24 * days));
        rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    };
    (parameters.not_before, parameters.not_after) = (in_days(-1), in_days(LIFETIME_DAYS));
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    for (path, text) in [(&files.key, key.serialize_pem()), (&files.cert, parameters.self_signed(&key)?.pem())] {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.persist(path)?;
    }
    Ok(())
}
