//! `taberna delta`: the sidecars for Compression Dictionary Transport (RFC 9842).

use std::fs::{self, Metadata};
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use sha2::{Digest as _, Sha256};
use taberna_worker::{DCB_MAGIC, DCZ_MAGIC, format_hash, parse_dict};

use super::sidecar_file::{self, size};

/// Chromium keeps no larger dictionary.
const MAX_FILE: u64 = 100 * 1024 * 1024;
/// RFC 9842 §5: clients take a window of 8 MiB, or of 1.25 times the dictionary if that is more.
const MIN_ZSTD_WINDOW_LIMIT: usize = 8 * 1024 * 1024;
/// RFC 9842 §4 allows 16 MiB.
const MAX_BROTLI_WINDOW_LOG: u32 = 24;

pub fn run(old_path: &Path, new_path: &Path, pattern: &str) -> Result<()> {
    parse_dict(pattern.as_bytes()).map_err(|reason| anyhow!("cannot use --match {pattern:?}: {reason}"))?;
    ensure!(
        !pattern.replace("\\(", "").contains('('),
        "browsers ignore a pattern with a (group); use * in --match, as in '/js/app.*.js'"
    );
    let ((old, old_metadata), (new, new_metadata)) = (read(old_path)?, read(new_path)?);
    ensure!(!old.is_empty(), "{old_path:?} is empty, so it is no dictionary; name the version that visitors have");
    let hash: [u8; 32] = Sha256::digest(&old).into();

    let dcz = [DCZ_MAGIC, &hash, &zstd_delta(&old, &new)?].concat();
    let dcb = brotli_delta(&old, &new).map(|delta| [DCB_MAGIC, &hash, &delta].concat());
    // The server prefers dcb, so it is only worth having if it is the smaller.
    let dcb = dcb.filter(|dcb| dcb.len() <= dcz.len());
    if dcb.is_none() {
        _ = fs::remove_file(sidecar_file::path(new_path, ".dcb"));
    }
    let sidecars = [
        (new_path, &new_metadata, ".dcz", Some(dcz)),
        (new_path, &new_metadata, ".dcb", dcb),
        (new_path, &new_metadata, ".dh", Some(format!("{}\n", format_hash(&hash)).into_bytes())),
        (old_path, &old_metadata, ".dict", Some(format!("{}\n", pattern.trim()).into_bytes())),
    ];
    let mut report = format!("{} is {}\n", new_path.display(), size(new.len() as u64));
    for (original, metadata, suffix, bytes) in sidecars {
        let (path, Some(bytes)) = (sidecar_file::path(original, suffix), bytes) else { continue };
        let write = || {
            let mut draft = sidecar_file::draft(original)?;
            draft.write_all(&bytes)?;
            sidecar_file::publish(draft, &path, metadata)
        };
        write().with_context(|| format!("cannot write {path:?}"))?;
        report += &format!("wrote {} ({})\n", path.display(), size(bytes.len() as u64));
    }
    Ok(io::stdout().write_all(report.as_bytes())?)
}

fn read(path: &Path) -> Result<(Vec<u8>, Metadata)> {
    let metadata = path.metadata().with_context(|| format!("cannot read {path:?}"))?;
    ensure!(
        metadata.is_file() && metadata.len() <= MAX_FILE,
        "{path:?} is not a file of up to 100 MiB, the most that browsers keep as a dictionary"
    );
    Ok((fs::read(path).with_context(|| format!("cannot read {path:?}"))?, metadata))
}

fn zstd_delta(old: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    let limit = MIN_ZSTD_WINDOW_LIMIT.max(old.len() / 4 * 5);
    // A frame that fits its window declares its own size instead, and can reach back over the whole dictionary.
    let window_log =
        if new.len() <= limit { (old.len() + new.len()).next_power_of_two().ilog2().max(10) } else { limit.ilog2() };
    let mut encoder = zstd::Encoder::with_ref_prefix(Vec::new(), 19, old)?;
    encoder.set_pledged_src_size(Some(new.len() as u64))?;
    encoder.window_log(window_log)?;
    encoder.long_distance_matching(true)?;
    encoder.write_all(new)?;
    encoder.finish()
}

/// This encoder puts the dictionary in the window, ahead of the data. That is the same as RFC 9841's shared
/// dictionary only while both fit, so larger pairs get no dcb.
fn brotli_delta(old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let window_log = Some((old.len() + new.len() + 16).next_power_of_two().ilog2().max(10))
        .filter(|&log| log <= MAX_BROTLI_WINDOW_LOG)?;
    let parameters = brotli::enc::BrotliEncoderParams { quality: 11, lgwin: window_log as i32, ..Default::default() };
    let mut delta = Vec::new();
    taberna_worker::encode_brotli(&mut &*new, &mut delta, &parameters, old).ok()?;
    let mut decoded = Vec::new();
    brotli::Decompressor::new_with_custom_dict(&delta[..], 4096, old.to_vec().into()).read_to_end(&mut decoded).ok()?;
    (decoded == new).then_some(delta)
}
