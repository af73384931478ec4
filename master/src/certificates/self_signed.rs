//! The self-signed certificate for this machine that `taberna serve` uses when it is given no other.
//!
//! The certificate is stored in the user's state directory, so that it stays the same from one run to the next.
//! [`for_this_machine`] blocks on files, a lock and a child process, so the master's loop must not call it.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use taberna_ipc::keeper::{KeeperTask, ValidatedCertificate};

use super::validator::{self, ValidationResult};
use crate::config::CertificatePaths;
use crate::ids::PoolId;
use crate::paths;
use crate::spawning::one_shot::OneShotRunner;

/// Apple's clients refuse a certificate that is valid for more than 825 days.
const LIFETIME_DAYS: i64 = 820;
/// A certificate with less time left than this is replaced.
const MIN_REMAINING_SECONDS: i64 = 30 * 86_400;
/// The most names that a new certificate takes over from the old one.
const MAX_INHERITED_NAMES: usize = 32;
const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
/// The end of this module's error messages.
const HINT: &str = "set XDG_STATE_HOME to a folder you can write, or give --cert and --key";

/// Returns the paths of the certificate and its key. The files may not exist.
pub fn files() -> Result<CertificatePaths> {
    let folder = paths::user_state_directory()
        .with_context(|| format!("HOME is not set, so there is no place for a certificate; {HINT}"))?;
    Ok(CertificatePaths { cert: folder.join("localhost.crt"), key: folder.join("localhost.key"), chain: None })
}

/// Returns the paths of a certificate for localhost and `addresses`, and of its key. It makes new files if the old ones
/// are missing, broken or about to expire, or do not cover `addresses`.
pub fn for_this_machine(addresses: &[IpAddr], runner: &OneShotRunner) -> Result<CertificatePaths> {
    let files = files()?;
    let folder = files.cert.parent().unwrap_or(&files.cert);
    generate_if_needed(folder, &files, addresses, runner)
        .map_err(|error| anyhow!("cannot keep a certificate in {folder:?}: {error:#}; {HINT}"))?;
    Ok(files)
}

fn generate_if_needed(
    folder: &Path,
    files: &CertificatePaths,
    addresses: &[IpAddr],
    runner: &OneShotRunner,
) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    // The lock is held until this function returns. Without it, two servers that start together could leave the key of
    // one and the certificate of the other.
    let locked_folder = File::open(folder)?;
    locked_folder.lock()?;

    let mut names = BTreeSet::from(LOOPBACK_NAMES.map(String::from));
    names.extend(addresses.iter().map(IpAddr::to_string));
    if let Some(ValidatedCertificate { certificate, .. }) = load_existing(files, runner) {
        let covered_names: BTreeSet<String> = certificate.names.iter().map(ToString::to_string).collect();
        if covered_names.is_superset(&names)
            && certificate.not_after > Timestamp::now().as_second() + MIN_REMAINING_SECONDS
        {
            return Ok(());
        }
        // The old addresses stay in the certificate, because a laptop comes back to the same networks.
        names.extend(covered_names.into_iter().take(MAX_INHERITED_NAMES));
    }
    generate(folder, files, names)
}

/// Returns the stored certificate if it is valid. The cause of a failure does not matter: the caller makes a new one.
fn load_existing(files: &CertificatePaths, runner: &OneShotRunner) -> Option<ValidatedCertificate> {
    let contents = validator::read_files(files, &PoolId::Main).ok()?;
    let no_compression = Vec::new();
    let task = KeeperTask::ValidateCertificates(vec![contents], no_compression);
    let mut results: Vec<ValidationResult> = runner.run_keeper_task(&PoolId::Main, task).ok()?;
    results.pop()?.ok()
}

fn generate(folder: &Path, files: &CertificatePaths, names: BTreeSet<String>) -> Result<()> {
    let midnight_in_days = |days: i64| {
        let date = Offset::UTC.to_datetime(Timestamp::now() + SignedDuration::from_hours(24 * days));
        rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    };
    let mut parameters = CertificateParams::new(Vec::from_iter(names))?;
    parameters.distinguished_name.push(DnType::CommonName, "taberna on localhost");
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    parameters.not_before = midnight_in_days(-1);
    parameters.not_after = midnight_in_days(LIFETIME_DAYS);

    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let key_pem = key.serialize_pem();
    let certificate_pem = parameters.self_signed(&key)?.pem();
    write_atomically(folder, &files.key, &key_pem)?;
    write_atomically(folder, &files.cert, &certificate_pem)
}

/// Writes a temporary file in `folder`, and renames it to `path`.
fn write_atomically(folder: &Path, path: &Path, text: &str) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.persist(path)?;
    Ok(())
}
