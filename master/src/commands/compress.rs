//! `taberna compress`: writes `.br`, `.zst` and `.gz` sidecars for every compressible file under a directory.
//!
//! A sidecar is a compressed copy beside the original file, which the server sends to clients that accept it. The
//! command is safe on a site that is being served, and it leaves sidecars that are up to date alone.

use std::cmp::Reverse;
use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use nix::fcntl::OFlag;
use taberna_worker::{Coding, is_compressible};
use walkdir::{DirEntry, WalkDir};

use super::sidecar_file::{self, format_size};
use super::window_size::{BROTLI_WINDOW_OVERHEAD, smallest_window_log};
use crate::faults::Faults;
use crate::parallel;
use crate::paths::{self, SymlinkPolicy};

const CODINGS: [Coding; 3] = [Coding::Brotli, Coding::Zstd, Coding::Gzip];

/// A larger file gets the faster levels, because the best levels take about a second for each megabyte.
const MAX_SIZE_FOR_BEST_LEVEL: u64 = 16 * 1024 * 1024;
const BEST_BROTLI_LEVEL: i32 = 11;
const FASTER_BROTLI_LEVEL: i32 = 6;
const BEST_ZSTD_LEVEL: i32 = 19;
const FASTER_ZSTD_LEVEL: i32 = 9;
/// This gives a window of 4 MiB, which is Brotli's default.
const MAX_BROTLI_WINDOW_LOG: u32 = 22;
/// This gives a window of 8 MiB, which is the most that browsers accept (RFC 9659).
const MAX_ZSTD_WINDOW_LOG: u32 = 23;

/// A file that is to be compressed, with the size that it had when it was found.
struct InputFile {
    path: PathBuf,
    size: u64,
}

/// The state of one file after the run.
struct FileReport {
    original_size: u64,
    /// There is one element for each of [`CODINGS`], in the same order.
    sidecars: Vec<SidecarReport>,
}

/// The state of one file's sidecar for one coding.
struct SidecarReport {
    /// What a client that accepts the coding downloads: the size of the sidecar, or without one that of the original.
    served_size: u64,
    /// Whether this run wrote the sidecar.
    was_written: bool,
}

/// Compresses the files under `directory`, and prints a summary. A file that fails does not stop the others.
pub fn run(directory: &Path) -> Result<()> {
    let metadata = directory.metadata().with_context(|| format!("cannot read {directory:?}"))?;
    ensure!(metadata.is_dir(), "{directory:?} is not a folder; name the folder that holds it");
    let mut faults = Faults::default();
    let mut files = find_compressible_files(directory, &mut faults);
    // The largest files go first, so that no thread is still busy with a large one when the others have finished.
    files.sort_by_key(|file| Reverse(file.size));

    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    let total_size = files.iter().map(|file| file.size).sum();
    let progress_bar = ProgressBar::new(total_size).with_style(style);
    let results = parallel::map(&files, |file| {
        let result = compress_file(&file.path).with_context(|| format!("cannot compress {:?}", file.path));
        progress_bar.inc(file.size);
        result
    });
    progress_bar.finish_and_clear();

    let mut reports = Vec::new();
    for result in results {
        if let Some(report) = faults.ok_or_record(result) {
            reports.push(report);
        }
    }
    // A failure to print the summary must not hide the faults, so it is returned after them.
    let write_result = write_summary(&reports, &mut io::stdout().lock());
    faults.into_result()?;
    Ok(write_result?)
}

/// Finds the regular files whose names show a compressible type. Symlinks are not followed.
fn find_compressible_files(directory: &Path, faults: &mut Faults) -> Vec<InputFile> {
    let mut files = Vec::new();
    for entry in WalkDir::new(directory).into_iter().filter_entry(|entry| !is_hidden(entry)) {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                faults.push(format!("cannot read a folder: {error}"));
                continue;
            }
        };
        if !entry.file_type().is_file() || !is_compressible(entry.file_name().as_encoded_bytes()) {
            continue;
        }
        // This fails if the file has just been deleted, for example. The file is then skipped.
        if let Ok(metadata) = entry.metadata() {
            files.push(InputFile { path: entry.into_path(), size: metadata.len() });
        }
    }
    files
}

/// Returns whether the server hides this file or directory by default, as it does all dotfiles but `.well-known`.
fn is_hidden(entry: &DirEntry) -> bool {
    let is_top_directory = entry.depth() == 0;
    let name = entry.file_name();
    !is_top_directory && name != ".well-known" && name.as_encoded_bytes().starts_with(b".")
}

fn compress_file(path: &Path) -> Result<FileReport> {
    let mut file = paths::open_without_timeout(path, OFlag::O_RDONLY | OFlag::O_NOFOLLOW, SymlinkPolicy::FollowAll)?;
    let original = file.metadata()?;
    let mut sidecars = Vec::new();
    for coding in CODINGS {
        sidecars.push(update_sidecar(coding, path, &mut file, &original)?);
    }
    Ok(FileReport { original_size: original.len(), sidecars })
}

/// Brings one sidecar of the file at `path` up to date. `file` is that file, and `original` is its metadata from when
/// it was opened.
fn update_sidecar(coding: Coding, path: &Path, file: &mut File, original: &Metadata) -> Result<SidecarReport> {
    let sidecar_path = sidecar_file::path(path, coding.suffix());
    if let Ok(existing) = sidecar_path.metadata()
        && is_up_to_date(&existing, original)
    {
        return Ok(SidecarReport { served_size: existing.len(), was_written: false });
    }

    let temporary = sidecar_file::create_temporary(path)?;
    file.rewind()?;
    let mut input = (&*file).take(original.len());
    encode(coding, &mut input, original.len(), temporary.as_file())?;
    ensure!(ChangeTime::from(&file.metadata()?) == ChangeTime::from(original), "it changed meanwhile; run this again");

    let compressed_size = temporary.as_file().metadata()?.len();
    if compressed_size < original.len() {
        sidecar_file::publish(temporary, &sidecar_path, original)?;
        return Ok(SidecarReport { served_size: compressed_size, was_written: true });
    }
    // Compression saves nothing, so the file gets no sidecar. One from an earlier version of the file is stale.
    if sidecar_path.is_file() {
        fs::remove_file(&sidecar_path)?;
    }
    Ok(SidecarReport { served_size: original.len(), was_written: false })
}

/// Compares the ctimes as well as the mtimes, because a build with fixed mtimes replaces a file without changing its
/// mtime.
fn is_up_to_date(sidecar: &Metadata, original: &Metadata) -> bool {
    sidecar.len() > 0 && sidecar.mtime() >= original.mtime() && ChangeTime::from(sidecar) >= ChangeTime::from(original)
}

/// A file's ctime, which is when its contents or its inode last changed. Unlike the mtime, a program cannot set it.
#[derive(PartialEq, PartialOrd)]
struct ChangeTime {
    seconds: i64,
    nanoseconds: i64,
}

impl From<&Metadata> for ChangeTime {
    fn from(metadata: &Metadata) -> Self {
        Self { seconds: metadata.ctime(), nanoseconds: metadata.ctime_nsec() }
    }
}

/// Compresses `input`, which has `length` bytes, with one of [`CODINGS`].
///
/// The data is streamed, so the memory that this needs depends on the window and not on the size of the file.
fn encode(coding: Coding, input: &mut impl Read, length: u64, output: &File) -> io::Result<()> {
    let mut output = BufWriter::new(output);
    let uses_best_level = length <= MAX_SIZE_FOR_BEST_LEVEL;
    // The window is no larger than the file needs, because a client allocates the whole window.
    let window_log = smallest_window_log(length + BROTLI_WINDOW_OVERHEAD);
    match coding {
        Coding::Brotli => {
            let parameters = brotli::enc::BrotliEncoderParams {
                quality: if uses_best_level { BEST_BROTLI_LEVEL } else { FASTER_BROTLI_LEVEL },
                lgwin: window_log.min(MAX_BROTLI_WINDOW_LOG) as i32,
                size_hint: length as usize,
                ..Default::default()
            };
            let no_dictionary = &[];
            taberna_worker::encode_brotli(input, &mut output, &parameters, no_dictionary)?;
        }
        Coding::Zstd => {
            let level = if uses_best_level { BEST_ZSTD_LEVEL } else { FASTER_ZSTD_LEVEL };
            let mut encoder = zstd::Encoder::new(&mut output, level)?;
            encoder.set_pledged_src_size(Some(length))?;
            encoder.window_log(window_log.min(MAX_ZSTD_WINDOW_LOG))?;
            io::copy(input, &mut encoder)?;
            encoder.finish()?;
        }
        // Gzip is the only other element of `CODINGS`.
        _ => {
            let mut encoder = flate2::write::GzEncoder::new(&mut output, flate2::Compression::best());
            io::copy(input, &mut encoder)?;
            encoder.finish()?;
        }
    }
    output.flush()
}

/// Writes the totals, and then a line for each coding that says how much it saves.
fn write_summary(reports: &[FileReport], out: &mut impl Write) -> io::Result<()> {
    let file_count = reports.len();
    let noun = if file_count == 1 { "file" } else { "files" };
    let original_size: u64 = reports.iter().map(|report| report.original_size).sum();
    let sidecars = reports.iter().flat_map(|report| &report.sidecars);
    let written_count = sidecars.filter(|sidecar| sidecar.was_written).count();
    writeln!(out, "{file_count} compressible {noun}, {}; wrote {written_count} sidecars", format_size(original_size))?;
    if original_size == 0 {
        return Ok(());
    }
    for (index, coding) in CODINGS.iter().enumerate() {
        let served_size: u64 = reports.iter().map(|report| report.sidecars[index].served_size).sum();
        let saved_size = original_size.saturating_sub(served_size);
        let saved_percent = saved_size * 100 / original_size;
        writeln!(
            out,
            "  {:4} {:>11}, saves {} ({saved_percent}%)",
            coding.suffix(),
            format_size(served_size),
            format_size(saved_size)
        )?;
    }
    Ok(())
}
