//! Going through a site's files, those nearest the top first, for as long as there is time.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use http::header;
use nix::fcntl::OFlag;
use nix::sys::stat::fstat;
use taberna_ipc::settings::Vhost;

use super::needs::{self, Need, Sighting};
use crate::files::offload::IoMode;
use crate::files::reading::read_up_to;
use crate::files::root::Root;
use crate::files::sidecars::Coding;
use crate::files::{directory, refusals};
use crate::http::media_types;
use crate::http::path::extension;
use crate::http::rules::Rules;

/// At a time, and all that is read of a page. A tenant's worker may have only 16 MiB.
const MAX_READ: usize = 1024 * 1024;
/// Longer than anything that is searched for.
const OVERLAP: usize = 1024;
const MAX_IN_FOLDER: usize = 2000;
const MAX_WAITING_FOLDERS: usize = 2000;
const MAX_FOLDERS: usize = 20_000;
const MAX_NEEDS: usize = 64;
const MAX_REMEMBERED_ASSETS: usize = 2000;
/// Smaller files fit a connection's first round trip anyway.
const SIZEABLE: u64 = 10 * 1024;

#[derive(Default)]
pub struct Survey {
    /// Each with where it was first seen, in words.
    pub needs: BTreeMap<Need, String>,
    /// The first file that cannot be read, and why.
    pub unservable: Option<(String, String)>,
    pub uncompressed: usize,
    /// Its size and path.
    pub largest_uncompressed: Option<(u64, String)>,
    /// The first that was not read to its end.
    pub long_page: Option<String>,
    pub files: usize,
    pub is_cut_short: bool,
}

struct Walk<'a> {
    vhost: &'static Vhost,
    root: &'a Root,
    rules: Rules,
    deadline: Instant,
    /// The file in which each need was first seen.
    sightings: BTreeMap<Need, (String, &'static str)>,
    /// By an asset's file name, the first page that uses it.
    users: BTreeMap<String, String>,
    /// A page that the vhost's own policy applies to.
    first_page: Option<String>,
    survey: Survey,
}

impl Survey {
    pub fn of(vhost: &'static Vhost, root: &Root, deadline: Instant) -> Self {
        let (sightings, users, first_page, survey) = Default::default();
        let rules = Rules::new(&vhost.header_rules);
        let mut walk = Walk { vhost, root, rules, deadline, sightings, users, first_page, survey };
        walk.run();
        // Scripts and stylesheets that are only downloaded need nothing.
        let Some(first_page) = &walk.first_page else { return walk.survey };
        let describe = |(need, (file, what)): (Need, (String, &str))| {
            let place = match walk.users.get(file_name(&file)) {
                _ if is_page(file.as_bytes()) => format!("{file:?}"),
                Some(page) => format!("{page:?} uses {file:?}, which"),
                None => format!("a page such as {first_page:?} may use {file:?}, which"),
            };
            let origin = Some(&need.source).filter(|source| source.contains("://"));
            let cause = format!("{place} {what}{}", origin.map(|origin| format!(" from {origin}")).unwrap_or_default());
            (need, cause)
        };
        Self { needs: walk.sightings.into_iter().map(describe).collect(), ..walk.survey }
    }
}

impl Walk<'_> {
    fn run(&mut self) {
        let (mut waiting, mut seen) = (VecDeque::from([b"/".to_vec()]), HashSet::new());
        while let Some(folder) = waiting.pop_front() {
            // Symlinks can lead in a circle.
            let stat = self.root.open_with(&folder, OFlag::O_PATH, IoMode::Wait).and_then(|open| Ok(fstat(open)?));
            if !stat.is_ok_and(|stat| seen.insert((stat.st_dev, stat.st_ino))) {
                continue;
            }
            // A folder may be entered without being listed.
            let (mut items, has_more) =
                directory::read(self.root, &folder, self.vhost.dotfiles, MAX_IN_FOLDER).unwrap_or_default();
            self.survey.is_cut_short |= has_more;
            items.sort_by(|a, b| a.name.cmp(&b.name));
            for index in &self.vhost.index_files {
                items.retain(|item| item.name != index.as_bytes());
                self.look_at(&[&folder, index.as_bytes()].concat());
            }
            for item in items {
                let path = [&folder[..], &item.name].concat();
                match item.size {
                    _ if Instant::now() > self.deadline => return self.survey.is_cut_short = true,
                    Some(_) => self.look_at(&path),
                    None if waiting.len() < MAX_WAITING_FOLDERS && seen.len() < MAX_FOLDERS => {
                        waiting.push_back([&path[..], b"/"].concat());
                    }
                    None => self.survey.is_cut_short = true,
                }
            }
        }
    }

    fn look_at(&mut self, path: &[u8]) {
        if let Some(reason) = self.read(path).err().as_ref().and_then(refusals::reason) {
            self.survey.unservable.get_or_insert((String::from_utf8_lossy(path).into(), reason));
        }
    }

    fn read(&mut self, path: &[u8]) -> io::Result<()> {
        let (file, stat) = self.root.open_file(path, IoMode::Wait)?;
        let (name, size) = (String::from_utf8_lossy(path).into_owned(), stat.st_size as u64);
        self.survey.files += 1;
        let rules = self.rules.for_file(path, path);
        if rules.stored_coding(path).is_some() {
            return Ok(());
        }
        let has_sidecar =
            |coding: Coding| self.root.stat_unchecked(&[path, coding.suffix().as_bytes()].concat()).is_some();
        if size >= SIZEABLE && media_types::is_compressible(path) && !Coding::OF_SIDECARS.into_iter().any(has_sidecar) {
            self.survey.uncompressed += 1;
            self.survey.largest_uncompressed = self.survey.largest_uncompressed.take().max(Some((size, name.clone())));
        }
        let text_at = |offset: u64| -> io::Result<Vec<u8>> {
            let mut bytes = Vec::new();
            read_up_to(file.as_fd(), &mut bytes, MAX_READ.min((size - offset) as usize), offset, IoMode::Wait)?;
            // All that we look for is ASCII, which this leaves of UTF-16.
            bytes.retain(|&byte| byte != 0);
            Ok(bytes)
        };
        let (deadline, is_cut_short) = (self.deadline, &mut self.survey.is_cut_short);
        let mut search = |find: fn(&[u8]) -> Vec<Sighting>| -> io::Result<Vec<Sighting>> {
            let mut found = BTreeSet::new();
            for offset in (0..size).step_by(MAX_READ - OVERLAP) {
                if offset > 0 && Instant::now() > deadline {
                    *is_cut_short = true;
                    break;
                }
                found.extend(find(&text_at(offset)?).into_iter().take(MAX_NEEDS.saturating_sub(found.len())));
            }
            Ok(found.into_iter().collect())
        };
        let sightings = match &*extension(path).unwrap_or_default().to_ascii_lowercase() {
            // The operator has thought about this page.
            _ if is_page(path) && rules.decides(&header::CONTENT_SECURITY_POLICY) => Vec::new(),
            _ if is_page(path) => {
                let page = needs::of_page(&text_at(0)?);
                if size > MAX_READ as u64 {
                    self.survey.long_page.get_or_insert_with(|| name.clone());
                }
                self.first_page.get_or_insert_with(|| name.clone());
                for asset in page.assets.iter().take(MAX_REMEMBERED_ASSETS - self.users.len()) {
                    self.users.entry(file_name(asset).to_owned()).or_insert_with(|| name.clone());
                }
                page.sightings
            }
            b"css" => search(needs::of_stylesheet)?,
            b"js" | b"mjs" => search(needs::of_script)?,
            b"wasm" => vec![Sighting::webassembly("is WebAssembly")],
            _ => Vec::new(),
        };
        for Sighting { need, what } in sightings {
            if self.sightings.len() < MAX_NEEDS {
                self.sightings.entry(need).or_insert_with(|| (name.clone(), what));
            }
        }
        Ok(())
    }
}

fn is_page(path: &[u8]) -> bool {
    extension(path)
        .is_some_and(|extension| [&b"html"[..], b"htm"].iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
