//! A taberna binary, held open: a respawn matches its master even after the file was replaced.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use taberna_ipc::channel::{self, Channel, Peer};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::{Role, Start};

use super::child::Child;
use crate::ids::PoolId;
use crate::sys;

/// glibc takes these only from the environment. It keeps 7 free blocks of each small size at hand, but a batch of
/// requests frees hundreds; 256 hold at most 8 MiB.
const ALLOCATOR: &CStr = c"GLIBC_TUNABLES=glibc.malloc.tcache_count=256:glibc.malloc.mxfast=0";

/// The first argument of a child. Others follow it only to be seen in `ps`.
pub const CHILD_ARGUMENT: &str = "--child";

#[derive(Clone, Serialize, Deserialize)]
pub struct Executable(pub Descriptor);

impl Executable {
    pub fn own() -> Result<Self> {
        // A chroot may have no /proc.
        let file = File::open("/proc/self/exe").or_else(|error| File::open(sys::executed_path().ok_or(error)?));
        Ok(Self(Descriptor::new(file.context("cannot open our own executable; make it readable")?)))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = crate::paths::open(path, nix::fcntl::OFlag::O_RDONLY, &PoolId::Main)?;
        let mut magic = [0; 4];
        anyhow::ensure!(
            file.read_exact_at(&mut magic, 0).is_ok() && magic == *b"\x7fELF",
            "it is not a Linux executable"
        );
        Ok(Self(Descriptor::new(file)))
    }

    pub fn command(&self, arguments: &[&str], environment: Vec<CString>) -> io::Result<Command> {
        sys::command_by_descriptor(self.0.as_fd(), arguments, environment)
    }

    /// The child is executed afresh, so it inherits no key, no variable and no descriptor but its channel.
    pub fn spawn(&self, pool: &PoolId, start: Start) -> io::Result<(Child, Channel)> {
        let role = match start.role {
            Role::Keeper(_) | Role::Errand(_) => "keeper",
            Role::Acme(_) => "acme",
            _ => pool.role(),
        };
        let (ours, theirs) = channel::pair()?;
        let mut channel = Channel::new(Descriptor::new(ours), Peer::Child);
        channel.send(&ToChild::Start(Box::new(start)))?;
        // Writes to the reading end of a pipe fail, and unlike /dev/null it exists in any chroot.
        let (nowhere, _) = io::pipe()?;
        let arguments: Vec<&str> = ["taberna", CHILD_ARGUMENT, role].into_iter().chain(pool.tenant()).collect();
        let mut command = self.command(&arguments, vec![ALLOCATOR.into()])?;
        Ok((Child::spawn(command.stdin(theirs).stdout(nowhere.try_clone()?).stderr(nowhere))?, channel))
    }

    /// The release, and the start of the linker's build id, which tells two builds of it apart.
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
