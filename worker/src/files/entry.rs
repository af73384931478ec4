//! What is known of one version of a file and its sidecars, and finding out whether it still holds.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use http::HeaderValue;

use super::Digest;
use super::lookup_error::LookupError;
use super::offload::IoMode;
use super::open_file::Witness;
use super::reading::read_up_to;
use super::root::{Root, parent_of};
use super::sidecars::{self, Coding, Dictionary};
use super::suffixes::Suffixes;
use super::version::{FileStamp, FileVersion};

const MAX_REMEMBERED_WARNINGS: usize = 4096;

pub struct Entry {
    pub plain: Variant,
    sidecars: Option<Box<Sidecars>>,
    /// While the directory is unchanged, no sidecar has been added, and none needs looking for.
    pub(super) directory: Option<FileVersion>,
}

/// The file in one coding.
pub struct Variant {
    pub coding: Coding,
    pub version: FileVersion,
    pub dictionary: Option<Box<Dictionary>>,
    pub hash: Arc<HashCell>,
}

/// A version's digest, which outlives its cached bytes.
#[derive(Default)]
pub struct HashCell {
    pub digest: OnceLock<Digest>,
    /// Only of a file that is too large to hash ahead.
    pub samples: OnceLock<Box<Digest>>,
    /// Held while hashing, so that concurrent requests do it once.
    pub turn: tokio::sync::Mutex<()>,
    /// Bytes sent from the file since it was last in memory.
    pub streamed: AtomicU64,
}

#[derive(Default)]
struct Sidecars {
    /// In order of preference.
    coded: Vec<Variant>,
    hints: Vec<HeaderValue>,
    use_as_dictionary: Option<HeaderValue>,
    /// Every sidecar name that exists, usable or not, and what it led to.
    watched: Vec<(&'static str, Option<FileVersion>)>,
}

/// Looks at the file system. Returns `known` if it still holds, and the open file either way.
pub fn survey(
    root: &Root,
    path: &[u8],
    known: Option<&Arc<Entry>>,
    patience: IoMode,
) -> io::Result<(Arc<Entry>, OwnedFd)> {
    let (file, stat) = root.open_file(path, patience)?;
    let version = FileVersion::of(&stat);
    let parent = parent_of(path);
    let directory = version_at(root, parent);
    if let Some(entry) = known.filter(|entry| entry.holds_at(root, path, &version, directory)) {
        return Ok((Arc::clone(entry), file));
    }

    let suffixes = Suffixes::beside(&version.stamp, root, parent, directory, patience);
    let mut search =
        Search { root, path, patience, suffixes, known: known.map(Arc::as_ref), found: Sidecars::default() };
    search.run(&version.stamp)?;
    let plain = search.variant(Coding::Identity, version, None);
    let sidecars = (!search.found.watched.is_empty()).then(|| Box::new(search.found));
    Ok((Arc::new(Entry { plain, sidecars, directory }), file))
}

impl Entry {
    /// Whether it describes the file at `path`, now that this and its directory have these versions.
    pub fn holds_at(&self, root: &Root, path: &[u8], file: &FileVersion, directory: Option<FileVersion>) -> bool {
        let watched = self.sidecars.as_ref().map_or(&[][..], |sidecars| &sidecars.watched);
        self.plain.version.holds_at(file)
            && holds(self.directory, directory)
            && watched.iter().all(|(suffix, seen)| holds(*seen, version_at(root, &[path, suffix.as_bytes()].concat())))
    }

    /// In order of preference.
    pub fn coded(&self) -> &[Variant] {
        self.sidecars.as_ref().map_or(&[], |sidecars| &sidecars.coded)
    }

    /// `coding` must be one of its own.
    pub fn variant(&self, coding: Coding) -> &Variant {
        self.coded().iter().find(|variant| variant.coding == coding).unwrap_or(&self.plain)
    }

    pub fn hints(&self) -> &[HeaderValue] {
        self.sidecars.as_ref().map_or(&[], |sidecars| &sidecars.hints)
    }

    pub fn use_as_dictionary(&self) -> Option<&HeaderValue> {
        self.sidecars.as_ref()?.use_as_dictionary.as_ref()
    }

    /// Roughly the memory it takes.
    pub fn weight(&self) -> usize {
        let of_variant = size_of::<Variant>() + size_of::<HashCell>() + 32;
        let texts = self.hints().iter().chain(self.use_as_dictionary()).map(|value| value.len() + 64).sum::<usize>();
        let watched =
            self.sidecars.as_ref().map_or(0, |sidecars| size_of::<Sidecars>() + sidecars.watched.capacity() * 64);
        size_of::<Self>() + (1 + self.coded().len()) * of_variant + texts + watched
    }
}

impl HashCell {
    pub fn witness(&self) -> Option<Witness> {
        let samples = self.samples.get().map(|samples| Witness::Samples(**samples));
        samples.or_else(|| self.digest.get().copied().map(Witness::Digest))
    }
}

struct Search<'a> {
    root: &'a Root,
    path: &'a [u8],
    patience: IoMode,
    suffixes: Suffixes,
    known: Option<&'a Entry>,
    found: Sidecars,
}

impl Search<'_> {
    fn run(&mut self, original: &FileStamp) -> io::Result<()> {
        let declared = self.text(".dh", sidecars::parse_dh)?;
        self.found.use_as_dictionary = self.text(".dict", sidecars::parse_dict)?;
        if let Some((links, complaint)) = self.text(".hints", sidecars::parse_hints)? {
            self.found.hints = links;
            if let Some(complaint) = complaint {
                self.warn("skipping part of a sidecar", &complaint);
            }
        }
        for coding in Coding::OF_SIDECARS {
            let Some((version, head)) = self.read(coding.suffix(), sidecars::HEAD_LENGTH)? else { continue };
            // Whole seconds, because archivers and some compressors drop the fraction.
            if version.stamp.modified_second() < original.modified_second() {
                self.warn("skipping a sidecar", "it is older than its file; run taberna compress, or delete it");
                continue;
            }
            match sidecars::check_compressed(coding, &head, declared) {
                Ok(dictionary) => self.found.coded.push(self.variant(coding, version, dictionary)),
                Err(reason) => self.warn("skipping a sidecar", &reason),
            }
        }
        Ok(())
    }

    fn text<T>(&mut self, suffix: &'static str, parse: fn(&[u8]) -> Result<T, String>) -> io::Result<Option<T>> {
        let Some((_, bytes)) = self.read(suffix, sidecars::MAX_TEXT + 1)? else { return Ok(None) };
        let parsed = if bytes.len() > sidecars::MAX_TEXT { Err("it is over 64 KiB".into()) } else { parse(&bytes) };
        Ok(parsed.inspect_err(|reason| self.warn("skipping a sidecar", reason)).ok())
    }

    /// The start of a sidecar, if it exists and can be read.
    fn read(&mut self, suffix: &'static str, limit: usize) -> io::Result<Option<(FileVersion, Vec<u8>)>> {
        if !self.suffixes.may_include(suffix) {
            return Ok(None);
        }
        let path = [self.path, suffix.as_bytes()].concat();
        if !self.root.has(&path, self.patience)? {
            return Ok(None);
        }
        self.found.watched.push((suffix, version_at(self.root, &path)));
        let read = self.root.open_file(&path, self.patience).and_then(|(file, stat)| {
            let mut bytes = Vec::new();
            read_up_to(file.as_fd(), &mut bytes, limit.min(stat.st_size as usize), 0, self.patience)?;
            Ok((FileVersion::of(&stat), bytes))
        });
        match read {
            Ok(read) => Ok(Some(read)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock || LookupError::of(&error) == LookupError::Busy => {
                Err(error)
            }
            Err(error) => {
                self.warn("skipping a sidecar", &format!("it cannot be read: {error}"));
                Ok(None)
            }
        }
    }

    /// Keeps the digest of a variant that has not itself changed.
    fn variant(&self, coding: Coding, version: FileVersion, dictionary: Option<Dictionary>) -> Variant {
        let dictionary = dictionary.map(Box::new);
        let mut known = self.known.into_iter().flat_map(|entry| entry.coded().iter().chain([&entry.plain]));
        let same =
            known.find(|old| old.coding == coding && old.version.holds_at(&version) && old.dictionary == dictionary);
        Variant { coding, version, dictionary, hash: same.map(|old| Arc::clone(&old.hash)).unwrap_or_default() }
    }

    /// Warns about the sidecar that was read last, once for each of its versions.
    fn warn(&self, message: &str, reason: &str) {
        type PathAndStamp = (String, Option<FileStamp>);
        static WARNED: Mutex<Option<HashSet<PathAndStamp>>> = Mutex::new(None);
        let Some((suffix, version)) = self.found.watched.last() else { return };
        let path = self.root.full_path(&[self.path, suffix.as_bytes()].concat());
        let mut warned = WARNED.lock().unwrap_or_else(PoisonError::into_inner);
        let warned = warned.get_or_insert_default();
        if warned.len() == MAX_REMEMBERED_WARNINGS {
            warned.clear();
        }
        if warned.insert((path.clone(), version.map(|version| version.stamp))) {
            tracing::warn!(path, reason, "{message}");
        }
    }
}

fn version_at(root: &Root, path: &[u8]) -> Option<FileVersion> {
    root.stat_unchecked(path).as_ref().map(FileVersion::of)
}

fn holds(seen: Option<FileVersion>, current: Option<FileVersion>) -> bool {
    match (seen, current) {
        (Some(seen), Some(current)) => seen.holds_at(&current),
        (None, None) => true,
        _ => false,
    }
}
