//! A FUSE file system whose reads can be held back. Tests use it to see which requests wait for a slow disk.
//!
//! Call [`isolate_mounts`] first, on the thread that then mounts the file system and starts the server.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, Request, SessionACL,
};
use nix::sched::{CloneFlags, unshare};

use crate::tools::{external, require_root, succeed};

const ATTRIBUTE_LIFETIME: Duration = Duration::from_secs(3600);

/// Inode 1 is the root directory, so files start after it.
const FIRST_FILE_INODE: u64 = 2;

/// The mounted file system. It has a file for every name of the form `LENGTH` or `LENGTH-ANYTHING`. The file has that
/// many bytes, which [`content`] defines.
pub struct SlowDisk {
    held_reads: Arc<Mutex<HeldReads>>,
    _session: BackgroundSession,
}

/// The reads that have not been answered yet, and whether new reads join them.
#[derive(Default)]
struct HeldReads {
    is_holding: bool,
    reads: Vec<HeldRead>,
}

struct HeldRead {
    bytes: Vec<u8>,
    reply: ReplyData,
}

struct SlowFileSystem {
    held_reads: Arc<Mutex<HeldReads>>,
    /// The names that have been looked up. A file's inode is its index here plus [`FIRST_FILE_INODE`].
    names: Mutex<Vec<String>>,
}

/// Moves this thread, and what it starts from now on, into a mount namespace of its own.
pub fn isolate_mounts() {
    require_root();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    succeed(external("mount").args(["--make-rprivate", "/"]));
}

/// Returns the bytes that every file has in `range`.
pub fn content(range: std::ops::Range<u64>) -> Vec<u8> {
    // The period is a prime, so that a chunk in the wrong place shows.
    const PERIOD: u64 = 251;
    let period: Vec<u8> = (range.start..range.start + PERIOD).map(|offset| (offset % PERIOD) as u8).collect();
    let length = range.end.saturating_sub(range.start) as usize;
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

impl SlowDisk {
    /// Mounts the file system at `folder`. [`isolate_mounts`] must have been called.
    pub fn mount(folder: &Path) -> Self {
        std::fs::create_dir_all(folder).unwrap();
        let held_reads = Arc::default();
        let mut config = Config::default();
        config.acl = SessionACL::All;
        let files = SlowFileSystem { held_reads: Arc::clone(&held_reads), names: Mutex::default() };
        Self { held_reads, _session: fuser::spawn_mount(files, folder, &config).unwrap() }
    }

    pub fn hold_reads(&self) {
        self.held_reads.lock().unwrap().is_holding = true;
    }

    pub fn reads_held(&self) -> usize {
        self.held_reads.lock().unwrap().reads.len()
    }

    pub fn release_reads(&self) {
        let held_reads = std::mem::take(&mut *self.held_reads.lock().unwrap());
        for read in held_reads.reads {
            read.reply.data(&read.bytes);
        }
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.release_reads();
    }
}

fn length_from_name(name: &str) -> Option<u64> {
    name.split('-').next()?.parse().ok()
}

impl SlowFileSystem {
    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let length = inode
            .0
            .checked_sub(FIRST_FILE_INODE)
            .and_then(|index| length_from_name(&self.names.lock().unwrap()[index as usize]));
        let long_ago = UNIX_EPOCH + Duration::from_secs(1_600_000_000);
        FileAttr {
            ino: inode,
            size: length.unwrap_or(0),
            blocks: 0,
            atime: long_ago,
            mtime: long_ago,
            ctime: long_ago,
            crtime: long_ago,
            kind: if length.is_some() { FileType::RegularFile } else { FileType::Directory },
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for SlowFileSystem {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // Names with a dot do not exist, because the server would take them for sidecars, such as `100.gz`.
        let Some(name) = name.to_str().filter(|name| length_from_name(name).is_some() && !name.contains('.')) else {
            reply.error(Errno::ENOENT);
            return;
        };
        let mut names = self.names.lock().unwrap();
        let index = names.iter().position(|known| known == name).unwrap_or(names.len());
        if index == names.len() {
            names.push(name.to_owned());
        }
        drop(names);
        reply.entry(&ATTRIBUTE_LIFETIME, &self.attributes(INodeNo(index as u64 + FIRST_FILE_INODE)), Generation(0));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTE_LIFETIME, &self.attributes(inode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // Direct I/O bypasses the page cache, so each of the server's reads reaches this file system.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let bytes = content(offset..self.attributes(inode).size.min(offset + u64::from(size)));
        let mut held_reads = self.held_reads.lock().unwrap();
        if held_reads.is_holding {
            held_reads.reads.push(HeldRead { bytes, reply });
        } else {
            reply.data(&bytes);
        }
    }
}
