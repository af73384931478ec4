//! Recognising a password file under a root, by whatever name it is asked for.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::stat::{FileStat, fstatat};
use taberna_ipc::settings::SecretFile;

use super::sidecars::Coding;
use super::version::FileStamp;

/// Files are looked up anew each time, since an editor replaces them.
pub struct Secrets {
    /// The number of one of the root's folders, and a path in that.
    inside: Vec<(usize, Vec<u8>)>,
    /// Only a hard link leads to these.
    outside: Vec<SecretFile>,
}

impl Secrets {
    /// `folders` have no symlinks in their paths.
    pub fn new<'a>(files: &BTreeSet<SecretFile>, folders: impl Iterator<Item = &'a Path> + Clone) -> Self {
        let mut secrets = Self { inside: Vec::new(), outside: Vec::new() };
        for file in files {
            let known = secrets.inside.len();
            for (number, folder) in folders.clone().enumerate() {
                let within = file.paths.iter().filter_map(|spelling| spelling.strip_prefix(folder).ok());
                secrets
                    .inside
                    .extend(within.map(|path| (number, Path::new("/").join(path).into_os_string().into_vec())));
            }
            if secrets.inside.len() == known {
                secrets.outside.push(file.clone());
            }
        }
        secrets
    }

    /// Whether `file`, which `path` led to, is one of them or a compressed copy. `stat` looks into a folder.
    pub fn include(&self, path: &[u8], file: &FileStat, stat: impl Fn(usize, &[u8]) -> Option<FileStat>) -> bool {
        let is_it = |other: FileStat| FileStamp::of(&other).is_same_file(&FileStamp::of(file));
        let is_inside = |(folder, secret): &(usize, Vec<u8>)| {
            let suffixes = Coding::OF_SIDECARS.map(Coding::suffix).into_iter().chain([""]);
            suffixes.filter(|suffix| path.ends_with(suffix.as_bytes())).any(|suffix| {
                let secret = [secret, suffix.as_bytes()].concat();
                *folder == 0 && path == secret || stat(*folder, &secret).is_some_and(is_it)
            })
        };
        let is_linked = |secret: &SecretFile| match secret
            .paths
            .iter()
            .find_map(|path| fstatat(AT_FDCWD, path, AtFlags::empty()).ok())
        {
            Some(now) => is_it(now),
            None => secret.identity == Some((file.st_dev, file.st_ino)),
        };
        self.inside.iter().any(is_inside) || file.st_nlink > 1 && self.outside.iter().any(is_linked)
    }
}
