//! An open taberna executable, from which children are started.
//!
//! The master keeps its executable open and runs it by descriptor. So a child that is started later is still of the
//! master's own release, even if the file on disk has been replaced.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::fcntl::OFlag;
use serde::{Deserialize, Serialize};
use taberna_ipc::channel::{self, Channel, Peer};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::{Role, StartMessage};

use super::child::Child;
use crate::ids::PoolId;
use crate::{paths, sys};

/// The children's malloc settings, which glibc takes only from the environment. By default glibc caches 7 free blocks
/// of each small size, but a batch of requests frees hundreds. With 256 of each size, the cache holds at most 8 MiB.
const MALLOC_TUNABLES: &CStr = c"GLIBC_TUNABLES=glibc.malloc.tcache_count=256:glibc.malloc.mxfast=0";
const ELF_MAGIC: [u8; 4] = *b"\x7fELF";

/// The first argument of each child that [`Executable::spawn`] starts. The later arguments are only there for `ps`.
pub const CHILD_ARGUMENT: &str = "--child";

/// An open taberna executable. It is part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct Executable(pub Descriptor);

impl Executable {
    /// Opens the executable of this process.
    pub fn open_current() -> Result<Self> {
        let opened = File::open("/proc/self/exe").or_else(|proc_error| {
            // A chroot may have no /proc.
            let path = sys::executed_path().ok_or(proc_error)?;
            File::open(path)
        });
        let file = opened.context("cannot open our own executable; make it readable")?;
        Ok(Self(Descriptor::new(file)))
    }

    /// Opens the executable at `path`. This blocks on the file system, so the master's loop must not call it.
    pub fn open(path: &Path) -> Result<Self> {
        let file = paths::open_with_timeout(path, OFlag::O_RDONLY, &PoolId::Main)?;
        let mut magic = [0; ELF_MAGIC.len()];
        let has_read_magic = file.read_exact_at(&mut magic, 0).is_ok();
        ensure!(has_read_magic && magic == ELF_MAGIC, "it is not a Linux executable");
        Ok(Self(Descriptor::new(file)))
    }

    /// Returns a command that runs this executable. `arguments` includes `argv[0]`. Keep `self` until the command is
    /// spawned.
    pub fn command(&self, arguments: &[&str], environment: Vec<CString>) -> io::Result<Command> {
        sys::command_by_descriptor(self.0.as_fd(), arguments, environment)
    }

    /// Starts a child for `pool` with `start` as its first message. Returns the child and the master's end of its
    /// channel.
    ///
    /// The child comes from an exec and not only from a fork. So it inherits no private key, no environment variable,
    /// and no descriptor but its channel, which is its standard input.
    pub fn spawn(&self, pool: &PoolId, start: StartMessage) -> io::Result<(Child, Channel)> {
        let role_name = match start.role {
            Role::Keeper(_) | Role::OneShotKeeper(_) => "keeper",
            Role::Acme(_) => "acme",
            _ => pool.role(),
        };
        let (master_end, child_end) = channel::pair()?;
        let mut channel = Channel::new(Descriptor::new(master_end), Peer::Child);
        channel.send(&ToChild::Start(Box::new(start)))?;

        // Standard output and standard error are the read end of a pipe, so writes to them fail. Unlike /dev/null, a
        // pipe is available in any chroot.
        let (unwritable, _) = io::pipe()?;
        let mut arguments = vec!["taberna", CHILD_ARGUMENT, role_name];
        if let Some(tenant) = pool.tenant() {
            arguments.push(tenant);
        }
        let mut command = self.command(&arguments, vec![MALLOC_TUNABLES.into()])?;
        command.stdin(child_end);
        command.stdout(unwritable.try_clone()?);
        command.stderr(unwritable);
        let child = Child::spawn(&mut command)?;
        Ok((child, channel))
    }

    /// Returns the version as `status` shows it. Only the linker's build id is read from this file. The release and the
    /// commit are those of the running binary.
    pub fn version(&self) -> String {
        const BUILD_ID_NOTE: &[u8] = b"\x03\0\0\0GNU\0";
        let mut head = [0; 4096];
        _ = nix::sys::uio::pread(&self.0, &mut head, 0);
        let id = head
            .windows(BUILD_ID_NOTE.len() + 4)
            .find_map(|window| window.strip_prefix(BUILD_ID_NOTE)?.first_chunk().copied());
        crate::version::for_status(id.map(u32::from_be_bytes))
    }
}
