//! Looks a file up in the file system, and finds its sidecars.
//!
//! Sidecars are the files beside a file that add features to it, such as `a.js.gz` and `a.js.hints` for `a.js`.
//! An unusable sidecar is skipped with a warning, and the file is still served.
//!
//! With [`IoMode::NoWait`] a lookup may fail with `WouldBlock`. The caller must then repeat it on a blocking thread.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};

use super::Digest;
use super::entry::{FileEntry, Sidecars, Variant, WatchedSidecar, current_version};
use super::lookup_error::LookupError;
use super::offload::IoMode;
use super::reading::read_up_to;
use super::root::{Root, parent_of};
use super::sidecar_kinds::SidecarKinds;
use super::sidecars::{self, Coding, Dictionary};
use super::version::{FileStamp, FileVersion};

const MAX_REMEMBERED_WARNINGS: usize = 4096;

/// The sidecars that have had a warning, so that they do not get a second. The set is created on first use, and is
/// emptied when it is full.
static WARNED_SIDECARS: Mutex<Option<HashSet<WarnedSidecar>>> = Mutex::new(None);

/// The result of a successful lookup.
pub struct Lookup {
    pub entry: Arc<FileEntry>,
    /// The file itself, open for reading.
    pub file: OwnedFd,
}

/// The state of one search for a file's sidecars.
struct SidecarSearch<'a> {
    root: &'a Root,
    /// The path of the file whose sidecars are wanted.
    path: &'a [u8],
    io_mode: IoMode,
    possible_kinds: SidecarKinds,
    /// The outdated entry of the same path. The digests of its unchanged variants are reused.
    previous_entry: Option<&'a FileEntry>,
    /// What the search has found so far.
    sidecars: Sidecars,
}

/// The first bytes of a sidecar.
struct SidecarHead {
    version: FileVersion,
    bytes: Vec<u8>,
}

/// One version of one sidecar.
#[derive(PartialEq, Eq, Hash)]
struct WarnedSidecar {
    full_path: String,
    stamp: Option<FileStamp>,
}

/// Opens the file at `path`. The result has `cached_entry` if that is still valid, and otherwise a new entry.
pub fn look_up(root: &Root, path: &[u8], cached_entry: Option<&Arc<FileEntry>>, io_mode: IoMode) -> io::Result<Lookup> {
    let (file, stat) = root.open_file(path, io_mode)?;
    let version = FileVersion::from_stat(&stat);
    let directory_path = parent_of(path);
    let directory_version = current_version(root, directory_path);
    if let Some(entry) = cached_entry
        && entry.is_still_valid(root, path, &version, directory_version)
    {
        return Ok(Lookup { entry: Arc::clone(entry), file });
    }

    let mut search = SidecarSearch {
        root,
        path,
        io_mode,
        possible_kinds: SidecarKinds::possible_for(&version.stamp, root, directory_path, directory_version, io_mode),
        previous_entry: cached_entry.map(Arc::as_ref),
        sidecars: Sidecars::default(),
    };
    search.find_all(&version.stamp)?;
    let identity = search.new_variant(Coding::Identity, version, None);
    let entry = FileEntry::new(identity, search.sidecars, directory_version);
    Ok(Lookup { entry: Arc::new(entry), file })
}

impl SidecarSearch<'_> {
    /// Fills in `self.sidecars`. `original` is the stamp of the file that the sidecars belong to.
    fn find_all(&mut self, original: &FileStamp) -> io::Result<()> {
        let dh_file_hash = self.parse_text_sidecar(".dh", sidecars::parse_dh_file)?;
        self.sidecars.use_as_dictionary = self.parse_text_sidecar(".dict", sidecars::parse_use_as_dictionary)?;
        if let Some(hints) = self.parse_text_sidecar(".hints", sidecars::parse_hints_file)? {
            self.sidecars.early_hints = hints.links;
            if let Some(reason) = hints.first_error {
                self.warn_about_last_sidecar("skipping part of a sidecar", &reason);
            }
        }
        for coding in Coding::COMPRESSED {
            self.find_compressed_sidecar(coding, original, dh_file_hash)?;
        }
        Ok(())
    }

    /// Adds the variant in `coding`, if its sidecar exists and is usable.
    fn find_compressed_sidecar(
        &mut self,
        coding: Coding,
        original: &FileStamp,
        dh_file_hash: Option<Digest>,
    ) -> io::Result<()> {
        let Some(head) = self.read_sidecar(coding.suffix(), sidecars::COMPRESSED_PREFIX_LENGTH)? else { return Ok(()) };
        // Only whole seconds are compared, because archivers and some compressors drop the fraction.
        if head.version.stamp.mtime_seconds() < original.mtime_seconds() {
            self.warn_that_last_sidecar_is_skipped("it is older than its file; run taberna compress, or delete it");
            return Ok(());
        }
        match sidecars::check_compressed(coding, &head.bytes, dh_file_hash) {
            Ok(dictionary) => {
                let variant = self.new_variant(coding, head.version, dictionary);
                self.sidecars.compressed_variants.push(variant);
            }
            Err(reason) => self.warn_that_last_sidecar_is_skipped(&reason),
        }
        Ok(())
    }

    /// Reads and parses a text sidecar. It returns None if the sidecar does not exist or is unusable.
    fn parse_text_sidecar<T>(
        &mut self,
        suffix: &'static str,
        parse: fn(&[u8]) -> Result<T, String>,
    ) -> io::Result<Option<T>> {
        // The one extra byte shows whether the sidecar is over the limit.
        let Some(head) = self.read_sidecar(suffix, sidecars::MAX_TEXT_SIZE + 1)? else { return Ok(None) };
        if head.bytes.len() > sidecars::MAX_TEXT_SIZE {
            self.warn_that_last_sidecar_is_skipped("it is over 64 KiB");
            return Ok(None);
        }
        match parse(&head.bytes) {
            Ok(value) => Ok(Some(value)),
            Err(reason) => {
                self.warn_that_last_sidecar_is_skipped(&reason);
                Ok(None)
            }
        }
    }

    /// Reads up to `limit` bytes of a sidecar. It returns None if the sidecar does not exist or cannot be read.
    ///
    /// A sidecar that exists is added to the watched ones, even if it cannot be read.
    fn read_sidecar(&mut self, suffix: &'static str, limit: usize) -> io::Result<Option<SidecarHead>> {
        if !self.possible_kinds.may_include(suffix) {
            return Ok(None);
        }
        let sidecar_path = [self.path, suffix.as_bytes()].concat();
        if !self.root.name_exists(&sidecar_path, self.io_mode)? {
            return Ok(None);
        }
        let version = current_version(self.root, &sidecar_path);
        self.sidecars.watched.push(WatchedSidecar { suffix, version });

        match self.read_head(&sidecar_path, limit) {
            Ok(head) => Ok(Some(head)),
            // An entry without the sidecar would stay in the cache after the cause is gone. So the whole lookup fails.
            Err(error) if is_temporary(&error) => Err(error),
            Err(error) => {
                self.warn_that_last_sidecar_is_skipped(&format!("it cannot be read: {error}"));
                Ok(None)
            }
        }
    }

    fn read_head(&self, sidecar_path: &[u8], limit: usize) -> io::Result<SidecarHead> {
        let (file, stat) = self.root.open_file(sidecar_path, self.io_mode)?;
        let mut bytes = Vec::new();
        read_up_to(file.as_fd(), &mut bytes, limit.min(stat.st_size as usize), 0, self.io_mode)?;
        Ok(SidecarHead { version: FileVersion::from_stat(&stat), bytes })
    }

    /// Makes a variant. If the previous entry had the same variant, its state is reused, and so its digest is kept.
    fn new_variant(&self, coding: Coding, version: FileVersion, dictionary: Option<Dictionary>) -> Variant {
        let dictionary = dictionary.map(Box::new);
        let is_same_variant = |previous: &Variant| {
            previous.coding == coding && previous.version.is_still_valid(&version) && previous.dictionary == dictionary
        };
        let state = match self.previous_entry.map(|entry| entry.variant(coding)) {
            Some(previous) if is_same_variant(previous) => Arc::clone(&previous.state),
            _ => Arc::default(),
        };
        Variant { coding, version, dictionary, state }
    }

    fn warn_that_last_sidecar_is_skipped(&self, reason: &str) {
        self.warn_about_last_sidecar("skipping a sidecar", reason);
    }

    /// Logs a warning about the sidecar that was read last. It logs nothing if that version of the sidecar is in
    /// [`WARNED_SIDECARS`].
    fn warn_about_last_sidecar(&self, message: &str, reason: &str) {
        let Some(sidecar) = self.sidecars.watched.last() else { return };
        let path = self.root.full_path(&[self.path, sidecar.suffix.as_bytes()].concat());
        let stamp = sidecar.version.map(|version| version.stamp);

        let mut guard = WARNED_SIDECARS.lock().unwrap_or_else(PoisonError::into_inner);
        let warned_sidecars = guard.get_or_insert_default();
        if warned_sidecars.len() == MAX_REMEMBERED_WARNINGS {
            warned_sidecars.clear();
        }
        let is_first_warning = warned_sidecars.insert(WarnedSidecar { full_path: path.clone(), stamp });
        if is_first_warning {
            tracing::warn!(path, reason, "{message}");
        }
    }
}

fn is_temporary(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || LookupError::from_io_error(error) == LookupError::OutOfResources
}
