//! A file system whose reads can be held back, to see who waits for it.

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

/// It has a file for every name of the form `LENGTH` or `LENGTH-ANYTHING`, whose bytes are [`content`].
pub struct SlowDisk {
    gate: Arc<Mutex<Gate>>,
    _session: BackgroundSession,
}

#[derive(Default)]
struct Gate {
    is_closed: bool,
    held: Vec<HeldRead>,
}

struct HeldRead {
    bytes: Vec<u8>,
    reply: ReplyData,
}

struct Files {
    gate: Arc<Mutex<Gate>>,
    /// A file's inode is its index here plus 2.
    names: Mutex<Vec<String>>,
}

/// This thread, and what it starts from now on, get mounts of their own.
pub fn isolate_mounts() {
    require_root();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    succeed(external("mount").args(["--make-rprivate", "/"]));
}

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
    /// After [`isolate_mounts`].
    pub fn mount(folder: &Path) -> Self {
        std::fs::create_dir_all(folder).unwrap();
        let gate = Arc::default();
        let mut config = Config::default();
        config.acl = SessionACL::All;
        let files = Files { gate: Arc::clone(&gate), names: Mutex::default() };
        Self { gate, _session: fuser::spawn_mount(files, folder, &config).unwrap() }
    }

    pub fn hold_reads(&self) {
        self.gate.lock().unwrap().is_closed = true;
    }

    pub fn reads_held(&self) -> usize {
        self.gate.lock().unwrap().held.len()
    }

    pub fn release_reads(&self) {
        let gate = std::mem::take(&mut *self.gate.lock().unwrap());
        for read in gate.held {
            read.reply.data(&read.bytes);
        }
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.release_reads();
    }
}

fn length_in(name: &str) -> Option<u64> {
    name.split('-').next()?.parse().ok()
}

impl Files {
    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let length = inode.0.checked_sub(2).and_then(|index| length_in(&self.names.lock().unwrap()[index as usize]));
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

impl Filesystem for Files {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // A name with a dot would be a sidecar.
        let Some(name) = name.to_str().filter(|name| length_in(name).is_some() && !name.contains('.')) else {
            return reply.error(Errno::ENOENT);
        };
        let mut names = self.names.lock().unwrap();
        let index = names.iter().position(|known| known == name).unwrap_or(names.len());
        if index == names.len() {
            names.push(name.to_owned());
        }
        drop(names);
        reply.entry(&ATTRIBUTE_LIFETIME, &self.attributes(INodeNo(index as u64 + 2)), Generation(0));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTE_LIFETIME, &self.attributes(inode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // Without the kernel's cache, each of the server's reads is one of ours.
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
        let mut gate = self.gate.lock().unwrap();
        if gate.is_closed {
            gate.held.push(HeldRead { bytes, reply });
        } else {
            reply.data(&bytes);
        }
    }
}
