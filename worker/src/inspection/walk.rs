//! Walks through a site's files for its inspection, and collects what the warnings are made from.
//!
//! The walk is breadth-first, so if time runs out, the files nearest the top have been seen. All that it keeps is
//! limited in size, because a tenant's worker may have only 16 MiB of memory.
//!
//! This waits for the disk, so it must run on a blocking thread.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use http::header;
use nix::fcntl::OFlag;
use nix::sys::stat::fstat;
use taberna_ipc::settings::Vhost;

use super::page_scan;
use super::requirement::{Finding, Requirement};
use crate::files::directory::{self, DirectoryListing};
use crate::files::offload::IoMode;
use crate::files::reading::read_up_to;
use crate::files::refusals;
use crate::files::root::Root;
use crate::files::sidecars::Coding;
use crate::http::header_rules::HeaderRules;
use crate::http::media_types;
use crate::http::path::extension;

/// Files are read in chunks of at most this size. Of a page, only the first chunk is read.
const MAX_CHUNK_SIZE: usize = 1024 * 1024;
/// Chunks overlap by more than the longest text that is searched for, so that no match is lost at a boundary.
const CHUNK_OVERLAP: usize = 1024;
const MAX_ENTRIES_PER_DIRECTORY: usize = 2000;
const MAX_QUEUED_DIRECTORIES: usize = 2000;
const MAX_VISITED_DIRECTORIES: usize = 20_000;
const MAX_FINDINGS_PER_FILE: usize = 64;
const MAX_REQUIREMENTS: usize = 64;
const MAX_REMEMBERED_ASSETS: usize = 2000;
/// A smaller file fits in a connection's first round trip even without compression.
const MIN_SIZE_WORTH_COMPRESSING: u64 = 10 * 1024;

/// What a walk has found. All paths start at the document root.
#[derive(Default)]
pub struct WalkReport {
    /// What the site's `Content-Security-Policy` must allow. Each value says in words which file needs that, and why.
    pub requirements: BTreeMap<Requirement, String>,
    pub first_unservable_file: Option<UnservableFile>,
    /// The number of files that are worth compressing, but have no compressed sidecar such as `a.js.gz`.
    pub uncompressed_file_count: usize,
    pub largest_uncompressed_file: Option<UncompressedFile>,
    /// The first page that was too long to be read to its end.
    pub first_partly_read_page: Option<String>,
    /// The number of files that were opened.
    pub file_count: usize,
    /// Whether some files were skipped because the deadline had passed.
    pub ran_out_of_time: bool,
    /// Whether some files were skipped because there were too many directories, or too many names in one.
    pub skipped_directories_or_names: bool,
}

pub struct UnservableFile {
    pub path: String,
    /// The cause and its remedy, in words for the operator.
    pub reason: String,
}

/// These are ordered by size, and then by path.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct UncompressedFile {
    size: u64,
    pub path: String,
}

/// The state of a walk.
struct Walker<'a> {
    vhost: &'static Vhost,
    root: &'a Root,
    header_rules: HeaderRules,
    deadline: Instant,
    /// For each requirement, this has the first file that has it.
    first_occurrences: BTreeMap<Requirement, Occurrence>,
    /// For the file name of each script and stylesheet, this has the first page that loads it.
    pages_by_asset_name: BTreeMap<String, String>,
    /// The first page that is sent with the vhost's own policy, rather than with one from a header rule.
    first_page: Option<String>,
    report: WalkReport,
}

/// A file in which a requirement was found.
struct Occurrence {
    path: String,
    /// The words that follow the path in a warning.
    description: &'static str,
}

/// An open file that is being inspected.
struct InspectedFile<'a> {
    descriptor: OwnedFd,
    path: &'a [u8],
    /// The path as text for messages.
    display_path: String,
    size: u64,
}

#[derive(PartialEq, Eq, Hash)]
struct DirectoryId {
    device: u64,
    inode: u64,
}

/// Walks through the files beneath `root`, until all are seen or `deadline` has passed.
pub fn walk_site(vhost: &'static Vhost, root: &Root, deadline: Instant) -> WalkReport {
    let mut walker = Walker {
        vhost,
        root,
        header_rules: HeaderRules::new(&vhost.header_rules),
        deadline,
        first_occurrences: BTreeMap::new(),
        pages_by_asset_name: BTreeMap::new(),
        first_page: None,
        report: WalkReport::default(),
    };
    walker.visit_directories();
    walker.into_report()
}

impl Walker<'_> {
    fn visit_directories(&mut self) {
        // Each path in the queue ends in a slash.
        let mut queue = VecDeque::from([b"/".to_vec()]);
        let mut visited = HashSet::new();
        while let Some(directory_path) = queue.pop_front() {
            // A directory that cannot be opened has nothing to inspect.
            let Ok(id) = self.directory_id(&directory_path) else { continue };
            // Symlinks can lead back to a directory that was already visited.
            let is_first_visit = visited.insert(id);
            if !is_first_visit {
                continue;
            }

            // An error is treated as an empty listing. A directory that may not be listed may still be entered, so
            // its index files are tried anyway.
            let DirectoryListing { mut entries, is_truncated } =
                directory::read(self.root, &directory_path, self.vhost.dotfiles, MAX_ENTRIES_PER_DIRECTORY)
                    .unwrap_or_default();
            self.report.skipped_directories_or_names |= is_truncated;
            entries.sort_by(|first, second| first.name.cmp(&second.name));
            for index_name in &self.vhost.index_files {
                entries.retain(|entry| entry.name != index_name.as_bytes());
                self.visit_file(&[&directory_path, index_name.as_bytes()].concat());
            }

            for entry in entries {
                if Instant::now() > self.deadline {
                    self.report.ran_out_of_time = true;
                    return;
                }
                let path = [&directory_path[..], &entry.name].concat();
                let is_file = entry.size.is_some();
                if is_file {
                    self.visit_file(&path);
                } else if queue.len() < MAX_QUEUED_DIRECTORIES && visited.len() < MAX_VISITED_DIRECTORIES {
                    queue.push_back([&path[..], b"/"].concat());
                } else {
                    self.report.skipped_directories_or_names = true;
                }
            }
        }
    }

    fn directory_id(&self, path: &[u8]) -> io::Result<DirectoryId> {
        let stat = fstat(self.root.open_with_flags(path, OFlag::O_PATH, IoMode::Wait)?)?;
        Ok(DirectoryId { device: stat.st_dev, inode: stat.st_ino })
    }

    /// Inspects a file. If that fails in a way that the operator should know of, the report records it.
    fn visit_file(&mut self, path: &[u8]) {
        if let Err(error) = self.inspect_file(path)
            && self.report.first_unservable_file.is_none()
            && let Some(reason) = refusals::describe(&error)
        {
            let path = String::from_utf8_lossy(path).into_owned();
            self.report.first_unservable_file = Some(UnservableFile { path, reason });
        }
    }

    fn inspect_file(&mut self, path: &[u8]) -> io::Result<()> {
        let (descriptor, stat) = self.root.open_file(path, IoMode::Wait)?;
        let display_path = String::from_utf8_lossy(path).into_owned();
        let file = InspectedFile { descriptor, path, display_path, size: stat.st_size as u64 };
        self.report.file_count += 1;

        let rules = self.header_rules.for_file(path, path);
        // A file that is stored in compressed form needs no compressed sidecar, and its text cannot be searched.
        if rules.stored_coding(path).is_some() {
            return Ok(());
        }
        let has_policy_rule = rules.sets_or_removes(&header::CONTENT_SECURITY_POLICY);
        self.check_compression(&file);

        let findings = if !is_page(path) {
            self.scan_asset(&file)?
        } else if has_policy_rule {
            // The operator has chosen a policy for this page in particular.
            Vec::new()
        } else {
            self.scan_page(&file)?
        };
        for finding in findings {
            if self.first_occurrences.len() < MAX_REQUIREMENTS {
                let occurrence = || Occurrence { path: file.display_path.clone(), description: finding.description };
                self.first_occurrences.entry(finding.requirement).or_insert_with(occurrence);
            }
        }
        Ok(())
    }

    /// Counts the file if it is worth compressing but has no compressed sidecar.
    fn check_compression(&mut self, file: &InspectedFile) {
        if file.size < MIN_SIZE_WORTH_COMPRESSING || !media_types::is_compressible(file.path) {
            return;
        }
        for coding in Coding::COMPRESSED {
            let sidecar_path = [file.path, coding.suffix().as_bytes()].concat();
            if self.root.stat_unconfined(&sidecar_path).is_some() {
                return;
            }
        }
        self.report.uncompressed_file_count += 1;
        let uncompressed = UncompressedFile { size: file.size, path: file.display_path.clone() };
        if self.report.largest_uncompressed_file.as_ref().is_none_or(|largest| uncompressed > *largest) {
            self.report.largest_uncompressed_file = Some(uncompressed);
        }
    }

    /// Returns the findings in the page's first chunk, and remembers which scripts and stylesheets the page loads.
    fn scan_page(&mut self, page: &InspectedFile) -> io::Result<Vec<Finding>> {
        let scan = page_scan::scan_page(&page.read_chunk(0)?);
        let page_path = || page.display_path.clone();
        if page.size > MAX_CHUNK_SIZE as u64 {
            self.report.first_partly_read_page.get_or_insert_with(page_path);
        }
        self.first_page.get_or_insert_with(page_path);
        let max_new_assets = MAX_REMEMBERED_ASSETS - self.pages_by_asset_name.len();
        for asset_path in scan.asset_paths.iter().take(max_new_assets) {
            self.pages_by_asset_name.entry(file_name(asset_path).to_owned()).or_insert_with(page_path);
        }
        Ok(scan.findings)
    }

    /// Returns the findings in a file that is not a page. Only stylesheets, scripts and WebAssembly have any.
    fn scan_asset(&mut self, file: &InspectedFile) -> io::Result<Vec<Finding>> {
        match &*extension(file.path).unwrap_or_default().to_ascii_lowercase() {
            b"css" => self.scan_in_chunks(file, page_scan::scan_stylesheet),
            b"js" | b"mjs" => self.scan_in_chunks(file, page_scan::scan_script),
            b"wasm" => Ok(vec![Finding::for_webassembly("is WebAssembly")]),
            _ => Ok(Vec::new()),
        }
    }

    /// Calls `scan` for each chunk of the file. After the deadline, only the first chunk is scanned.
    fn scan_in_chunks(&mut self, file: &InspectedFile, scan: fn(&[u8]) -> Vec<Finding>) -> io::Result<Vec<Finding>> {
        let mut findings = BTreeSet::new();
        for offset in (0..file.size).step_by(MAX_CHUNK_SIZE - CHUNK_OVERLAP) {
            if offset > 0 && Instant::now() > self.deadline {
                self.report.ran_out_of_time = true;
                break;
            }
            let chunk_findings = scan(&file.read_chunk(offset)?);
            let max_new_findings = MAX_FINDINGS_PER_FILE.saturating_sub(findings.len());
            findings.extend(chunk_findings.into_iter().take(max_new_findings));
        }
        Ok(findings.into_iter().collect())
    }

    fn into_report(mut self) -> WalkReport {
        // If no page uses the vhost's policy, the scripts and stylesheets are mere downloads, and require nothing.
        let Some(first_page) = &self.first_page else { return self.report };
        for (requirement, occurrence) in &self.first_occurrences {
            let cause = self.describe_cause(requirement, occurrence, first_page);
            self.report.requirements.insert(requirement.clone(), cause);
        }
        self.report
    }

    /// Returns a text such as `"/index.html" uses "/app.js", which fetches data from https://api.example`.
    fn describe_cause(&self, requirement: &Requirement, occurrence: &Occurrence, first_page: &str) -> String {
        let Occurrence { path, description } = occurrence;
        let subject = if is_page(path.as_bytes()) {
            format!("{path:?}")
        } else if let Some(page) = self.pages_by_asset_name.get(file_name(path)) {
            format!("{page:?} uses {path:?}, which")
        } else {
            format!("a page such as {first_page:?} may use {path:?}, which")
        };
        let is_origin = requirement.source.contains("://");
        if is_origin {
            format!("{subject} {description} from {}", requirement.source)
        } else {
            format!("{subject} {description}")
        }
    }
}

impl InspectedFile<'_> {
    /// Reads the chunk at `offset`, and removes its zero bytes.
    ///
    /// Everything that is searched for is ASCII, and without the zero bytes it is found in UTF-16 files too.
    fn read_chunk(&self, offset: u64) -> io::Result<Vec<u8>> {
        let length = MAX_CHUNK_SIZE.min((self.size - offset) as usize);
        let mut chunk = Vec::new();
        read_up_to(self.descriptor.as_fd(), &mut chunk, length, offset, IoMode::Wait)?;
        chunk.retain(|&byte| byte != 0);
        Ok(chunk)
    }
}

fn is_page(path: &[u8]) -> bool {
    let Some(extension) = extension(path) else { return false };
    extension.eq_ignore_ascii_case(b"html") || extension.eq_ignore_ascii_case(b"htm")
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
