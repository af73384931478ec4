//! `taberna compress`: `.br`, `.zst` and `.gz` sidecars for every compressible file under a folder.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use taberna_worker::{Coding, is_compressible};

use super::sidecar_file::{self, size};
use crate::faults::Faults;
use crate::parallel;

const CODINGS: [Coding; 3] = [Coding::Brotli, Coding::Zstd, Coding::Gzip];
/// The strongest settings take about a second for each megabyte.
const MAX_SIZE_FOR_STRONGEST: u64 = 16 * 1024 * 1024;
/// 8 MiB, the most that browsers take (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;

/// What one file has now, for each of [`CODINGS`]: the size served, and whether this run wrote it.
struct Outcome {
    original: u64,
    served: [(u64, bool); CODINGS.len()],
}

pub fn run(folder: &Path) -> Result<()> {
    let metadata = folder.metadata().with_context(|| format!("cannot read {folder:?}"))?;
    ensure!(metadata.is_dir(), "{folder:?} is not a folder; name the folder that holds it");
    let mut faults = Faults::default();
    let mut files = compressible_files(folder, &mut faults);
    // The largest first, so that no thread is left with one at the end.
    files.sort_by_key(|file| std::cmp::Reverse(file.1));

    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    let progress = ProgressBar::new(files.iter().map(|file| file.1).sum()).with_style(style);
    let outcomes = parallel::map(&files, |(path, length)| {
        let outcome = compress_file(path).with_context(|| format!("cannot compress {path:?}"));
        progress.inc(*length);
        outcome
    });
    progress.finish_and_clear();

    let outcomes: Vec<Outcome> = outcomes.into_iter().filter_map(|outcome| faults.note(outcome)).collect();
    let printed = summarize(&outcomes, &mut io::stdout().lock());
    faults.into_result()?;
    Ok(printed?)
}

/// With their sizes. Symlinks are not followed, and what the server would hide is left out.
fn compressible_files(folder: &Path, faults: &mut Faults) -> Vec<(PathBuf, u64)> {
    let is_served = |entry: &walkdir::DirEntry| {
        entry.depth() == 0
            || entry.file_name() == ".well-known"
            || !entry.file_name().as_encoded_bytes().starts_with(b".")
    };
    let entries = walkdir::WalkDir::new(folder).into_iter().filter_entry(is_served);
    let entries =
        entries.filter_map(|entry| entry.map_err(|error| faults.push(format!("cannot read a folder: {error}"))).ok());
    let files =
        entries.filter(|entry| entry.file_type().is_file() && is_compressible(entry.file_name().as_encoded_bytes()));
    files.filter_map(|entry| Some((entry.path().to_owned(), entry.metadata().ok()?.len()))).collect()
}

fn compress_file(path: &Path) -> Result<Outcome> {
    let mut file = crate::paths::open_now(path, nix::fcntl::OFlag::O_RDONLY | nix::fcntl::OFlag::O_NOFOLLOW, false)?;
    let original = file.metadata()?;
    let mut outcome = Outcome { original: original.len(), served: [(original.len(), false); CODINGS.len()] };
    for (coding, served) in CODINGS.into_iter().zip(&mut outcome.served) {
        let sidecar = sidecar_file::path(path, coding.suffix());
        if let Some(current) = sidecar.metadata().ok().filter(|current| is_current(current, &original)) {
            served.0 = current.len();
            continue;
        }
        let draft = sidecar_file::draft(path)?;
        file.rewind()?;
        encode(coding, &mut (&file).take(original.len()), original.len(), draft.as_file())?;
        ensure!(changed_at(&file.metadata()?) == changed_at(&original), "it changed meanwhile; run this again");
        let length = draft.as_file().metadata()?.len();
        if length < original.len() {
            sidecar_file::publish(draft, &sidecar, &original)?;
            *served = (length, true);
        } else if sidecar.is_file() {
            fs::remove_file(&sidecar)?;
        }
    }
    Ok(outcome)
}

/// By ctime too, since a build with fixed mtimes replaces a file without moving its mtime.
fn is_current(sidecar: &Metadata, original: &Metadata) -> bool {
    sidecar.len() > 0 && sidecar.mtime() >= original.mtime() && changed_at(sidecar) >= changed_at(original)
}

fn changed_at(file: &Metadata) -> (i64, i64) {
    (file.ctime(), file.ctime_nsec())
}

/// Streams, so memory depends on the window and not on the file.
fn encode(coding: Coding, input: &mut impl Read, length: u64, output: &File) -> io::Result<()> {
    let mut output = BufWriter::new(output);
    let strongest = length <= MAX_SIZE_FOR_STRONGEST;
    // No larger than the file needs: clients allocate the whole window.
    let window_log = (length + 16).next_power_of_two().ilog2().max(10);
    match coding {
        Coding::Brotli => {
            let (quality, lgwin) = (if strongest { 11 } else { 6 }, window_log.min(22) as i32);
            let parameters =
                brotli::enc::BrotliEncoderParams { quality, lgwin, size_hint: length as usize, ..Default::default() };
            taberna_worker::encode_brotli(input, &mut output, &parameters, &[])?;
        }
        Coding::Zstd => {
            let mut encoder = zstd::Encoder::new(&mut output, if strongest { 19 } else { 9 })?;
            encoder.set_pledged_src_size(Some(length))?;
            encoder.window_log(window_log.min(ZSTD_WINDOW_LOG))?;
            io::copy(input, &mut encoder)?;
            encoder.finish()?;
        }
        _ => {
            let mut encoder = flate2::write::GzEncoder::new(&mut output, flate2::Compression::best());
            io::copy(input, &mut encoder)?;
            encoder.finish()?;
        }
    }
    output.flush()
}

fn summarize(outcomes: &[Outcome], out: &mut impl Write) -> io::Result<()> {
    let original: u64 = outcomes.iter().map(|outcome| outcome.original).sum();
    let written = outcomes.iter().flat_map(|outcome| outcome.served).filter(|served| served.1).count();
    let files = if outcomes.len() == 1 { "file" } else { "files" };
    writeln!(out, "{} compressible {files}, {}; wrote {written} sidecars", outcomes.len(), size(original))?;
    for (index, coding) in CODINGS.iter().enumerate().filter(|_| original > 0) {
        let served: u64 = outcomes.iter().map(|outcome| outcome.served[index].0).sum();
        let saved = original.saturating_sub(served);
        writeln!(
            out,
            "  {:4} {:>11}, saves {} ({}%)",
            coding.suffix(),
            size(served),
            size(saved),
            saved * 100 / original
        )?;
    }
    Ok(())
}
