//! `taberna delta`: writes the sidecars for Compression Dictionary Transport (RFC 9842).
//!
//! A browser that has the old version of a file uses it as a dictionary, and downloads only the difference to the new
//! version. The sidecars are files beside the two versions:
//!
//! | File | Contents |
//! |---|---|
//! | `NEW.dcz` | The difference, in Zstandard. |
//! | `NEW.dcb` | The difference, in Brotli. This file is written only if it is no larger than `NEW.dcz`. |
//! | `NEW.dh` | The SHA-256 hash of the dictionary. |
//! | `OLD.dict` | The pattern of the URLs for which the old version is a dictionary. |

use std::fs::{self, Metadata};
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use sha2::{Digest as _, Sha256};
use taberna_worker::{DCB_MAGIC, DCZ_MAGIC, format_hash_as_byte_sequence, parse_use_as_dictionary};

use super::sidecar_file::{self, format_size};
use super::window_size::{BROTLI_WINDOW_OVERHEAD, smallest_window_log};

/// Chromium keeps no larger dictionary.
const MAX_FILE_SIZE: u64 = 100 * 1024 * 1024;
/// Clients accept a window of this size, or of 1.25 times the dictionary if that is more (RFC 9842 §5).
const MIN_ZSTD_WINDOW_LIMIT: usize = 8 * 1024 * 1024;
/// This gives a window of 16 MiB, which is the most that RFC 9842 §4 allows.
const MAX_BROTLI_WINDOW_LOG: u32 = 24;
const ZSTD_LEVEL: i32 = 19;
const BROTLI_LEVEL: i32 = 11;
const BROTLI_DECODER_BUFFER_SIZE: usize = 4096;

/// The old or the new version of the file.
struct FileVersion<'a> {
    path: &'a Path,
    contents: Vec<u8>,
    metadata: Metadata,
}

/// Writes the sidecars, and prints their sizes. `url_pattern` says for which URLs the old version is a dictionary.
pub fn run(old_path: &Path, new_path: &Path, url_pattern: &str) -> Result<()> {
    check_url_pattern(url_pattern)?;
    let old = FileVersion::read(old_path)?;
    let new = FileVersion::read(new_path)?;
    ensure!(
        !old.contents.is_empty(),
        "{old_path:?} is empty, so it is no dictionary; name the version that visitors have"
    );
    let dictionary_hash: [u8; 32] = Sha256::digest(&old.contents).into();

    // Both formats are a magic number, the dictionary's hash, and the compressed data.
    let dcz = [DCZ_MAGIC, &dictionary_hash, &zstd_delta(&old.contents, &new.contents)?].concat();
    let dcb = brotli_delta(&old.contents, &new.contents).map(|delta| [DCB_MAGIC, &dictionary_hash, &delta].concat());
    // The server prefers dcb, so a dcb that is larger than the dcz would do harm.
    let dcb = dcb.filter(|dcb| dcb.len() <= dcz.len());
    if dcb.is_none() {
        // The server would prefer a dcb that an earlier run has left.
        let stale_path = sidecar_file::path(new_path, ".dcb");
        if let Err(error) = fs::remove_file(&stale_path)
            && error.kind() != io::ErrorKind::NotFound
        {
            bail!("cannot remove the outdated {stale_path:?}: {error}; remove it, and run this again");
        }
    }

    let mut report = format!("{} is {}\n", new_path.display(), format_size(new.contents.len() as u64));
    new.write_sidecar(".dcz", &dcz, &mut report)?;
    if let Some(dcb) = &dcb {
        new.write_sidecar(".dcb", dcb, &mut report)?;
    }
    new.write_sidecar(".dh", format!("{}\n", format_hash_as_byte_sequence(&dictionary_hash)).as_bytes(), &mut report)?;
    old.write_sidecar(".dict", format!("{}\n", url_pattern.trim()).as_bytes(), &mut report)?;
    Ok(io::stdout().write_all(report.as_bytes())?)
}

/// Checks that both the server and browsers accept the pattern.
fn check_url_pattern(pattern: &str) -> Result<()> {
    parse_use_as_dictionary(pattern.as_bytes())
        .map_err(|reason| anyhow!("cannot use --match {pattern:?}: {reason}"))?;
    // An opening parenthesis starts a regular expression group, unless it is escaped.
    let has_group = pattern.replace("\\(", "").contains('(');
    ensure!(!has_group, "browsers ignore a pattern with a (group); use * in --match, as in '/js/app.*.js'");
    Ok(())
}

impl<'a> FileVersion<'a> {
    fn read(path: &'a Path) -> Result<Self> {
        let metadata = path.metadata().with_context(|| format!("cannot read {path:?}"))?;
        ensure!(
            metadata.is_file() && metadata.len() <= MAX_FILE_SIZE,
            "{path:?} is not a file of up to 100 MiB, the most that browsers keep as a dictionary"
        );
        let contents = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
        Ok(Self { path, contents, metadata })
    }

    /// Writes this file's sidecar with `suffix`, and adds a line about it to `report`.
    fn write_sidecar(&self, suffix: &str, contents: &[u8], report: &mut String) -> Result<()> {
        let sidecar_path = sidecar_file::path(self.path, suffix);
        let write = || {
            let mut temporary = sidecar_file::create_temporary(self.path)?;
            temporary.write_all(contents)?;
            sidecar_file::publish(temporary, &sidecar_path, &self.metadata)
        };
        write().with_context(|| format!("cannot write {sidecar_path:?}"))?;
        *report += &format!("wrote {} ({})\n", sidecar_path.display(), format_size(contents.len() as u64));
        Ok(())
    }
}

/// Compresses `new` with Zstandard, using `old` as the dictionary.
fn zstd_delta(old: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    let client_window_limit = MIN_ZSTD_WINDOW_LIMIT.max(old.len() / 4 * 5);
    let window_log = if new.len() <= client_window_limit {
        // A frame whose data fits its window declares the data's size in place of the window's. So this window may be
        // over the clients' limit, which lets the data refer to the whole dictionary.
        smallest_window_log((old.len() + new.len()) as u64)
    } else {
        client_window_limit.ilog2()
    };
    let mut encoder = zstd::Encoder::with_ref_prefix(Vec::new(), ZSTD_LEVEL, old)?;
    encoder.set_pledged_src_size(Some(new.len() as u64))?;
    encoder.window_log(window_log)?;
    encoder.long_distance_matching(true)?;
    encoder.write_all(new)?;
    encoder.finish()
}

/// Compresses `new` with Brotli, using `old` as the dictionary. Returns None if that cannot be done correctly. The
/// Zstandard delta is enough in that case.
///
/// This encoder puts the dictionary in the window, ahead of the data. That is the same as the shared dictionary of
/// RFC 9841 only while both fit in the window, so a larger pair of files gets None.
fn brotli_delta(old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let window_log = smallest_window_log((old.len() + new.len()) as u64 + BROTLI_WINDOW_OVERHEAD);
    if window_log > MAX_BROTLI_WINDOW_LOG {
        return None;
    }
    let parameters =
        brotli::enc::BrotliEncoderParams { quality: BROTLI_LEVEL, lgwin: window_log as i32, ..Default::default() };
    let mut input = new;
    let mut delta = Vec::new();
    taberna_worker::encode_brotli(&mut input, &mut delta, &parameters, old).ok()?;

    // The delta is used only if it decodes to the new version again.
    let mut decoder =
        brotli::Decompressor::new_with_custom_dict(delta.as_slice(), BROTLI_DECODER_BUFFER_SIZE, old.to_vec().into());
    let mut decoded = Vec::new();
    decoder.read_to_end(&mut decoded).ok()?;
    drop(decoder);
    (decoded == new).then_some(delta)
}
