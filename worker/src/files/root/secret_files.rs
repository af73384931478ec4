//! Recognises password files, so that they are never served, by whatever name a client asks for them.
//!
//! Files are compared by device and inode, which also catches symlinks and hard links. Each check does a new `stat` of
//! the password files, because an editor that saves a file may replace its inode.

use std::collections::BTreeSet;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::stat::{FileStat, fstatat};
use taberna_ipc::settings::{DeviceAndInode, SecretFile};

use super::base_directory::{BaseDirectory, DOCUMENT_ROOT_INDEX, with_leading_slash};
use crate::files::sidecars::Coding;
use crate::files::version::FileStamp;

/// The password files, divided by whether they are inside a root's base directories (the document root and the
/// `symlink_roots`).
pub struct SecretFiles {
    inside_root: Vec<SecretPath>,
    /// A request can reach one of these only through a hard link.
    outside_root: Vec<SecretFile>,
}

/// The path of a password file inside a base directory.
struct SecretPath {
    base_directory_index: usize,
    /// The path starts with a slash, which stands for the base directory.
    path: Vec<u8>,
}

impl SecretFiles {
    pub fn new(files: &BTreeSet<SecretFile>, base_directories: &[BaseDirectory]) -> Self {
        let mut inside_root = Vec::new();
        let mut outside_root = Vec::new();
        for file in files {
            let mut is_inside_root = false;
            for (base_directory_index, base_directory) in base_directories.iter().enumerate() {
                for absolute_path in &file.paths {
                    if let Ok(relative_path) = absolute_path.strip_prefix(&base_directory.canonical_path) {
                        inside_root.push(SecretPath { base_directory_index, path: with_leading_slash(relative_path) });
                        is_inside_root = true;
                    }
                }
            }
            if !is_inside_root {
                outside_root.push(file.clone());
            }
        }
        Self { inside_root, outside_root }
    }

    /// Returns whether the file with this `stat`, which was reached by `path`, is a password file or a compressed copy
    /// of one. `base_directories` must be the list that [`Self::new`] was given.
    pub fn contains(&self, path: &[u8], stat: &FileStat, base_directories: &[BaseDirectory]) -> bool {
        if self.inside_root.iter().any(|secret| secret.matches(path, stat, base_directories)) {
            return true;
        }
        let has_other_hard_links = stat.st_nlink > 1;
        has_other_hard_links && self.outside_root.iter().any(|secret| is_hard_link_to(secret, stat))
    }
}

impl SecretPath {
    /// Compares the file with this password file. If `path` ends in a suffix such as `.gz`, it also compares the file
    /// with the password file's compressed copy of that kind.
    fn matches(&self, path: &[u8], stat: &FileStat, base_directories: &[BaseDirectory]) -> bool {
        let compressed_suffixes = Coding::COMPRESSED.map(Coding::suffix);
        for suffix in compressed_suffixes.into_iter().chain([""]) {
            if !path.ends_with(suffix.as_bytes()) {
                continue;
            }
            let secret_path = [&self.path, suffix.as_bytes()].concat();
            if self.base_directory_index == DOCUMENT_ROOT_INDEX && path == secret_path {
                return true;
            }
            let secret_stat = base_directories[self.base_directory_index].stat_unconfined(&secret_path);
            if secret_stat.is_some_and(|secret_stat| is_same_file(&secret_stat, stat)) {
                return true;
            }
        }
        false
    }
}

fn is_hard_link_to(secret: &SecretFile, stat: &FileStat) -> bool {
    for path in &secret.paths {
        if let Ok(secret_stat) = fstatat(AT_FDCWD, path, AtFlags::empty()) {
            return is_same_file(&secret_stat, stat);
        }
    }
    // The worker may have no access to the file's directory. It then uses the device and inode that the master found.
    secret.device_and_inode == Some(DeviceAndInode { device: stat.st_dev, inode: stat.st_ino })
}

fn is_same_file(first: &FileStat, second: &FileStat) -> bool {
    FileStamp::from_stat(first).is_same_file(&FileStamp::from_stat(second))
}
