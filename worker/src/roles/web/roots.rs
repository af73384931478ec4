//! Opening a pool's roots, and finding out whether the worker can get into them.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use anyhow::{Error, anyhow};
use nix::fcntl::{OFlag, ResolveFlag};
use taberna_ipc::settings::{PoolSettings, Vhost};
use taberna_ipc::start::{BadRootPolicy, Confinement};

use crate::files::folder_path::{BEYOND_ITS_OWNER, THROUGH_PROC};
use crate::files::root::{Folder, Root};

/// One for each vhost that has files. Vhosts with the same folders share theirs.
pub fn open(pool: &PoolSettings, confinement: &Confinement) -> Vec<Option<&'static Root>> {
    let mut open: HashMap<Vec<&PathBuf>, &'static Root> = HashMap::new();
    let root_of = |vhost| {
        let (id, folders) = (open.len() as u32, Vhost::folders(vhost).collect());
        let new =
            |folders: &Vec<&PathBuf>| &*Box::leak(Box::new(Root::open(id, folders, &pool.secret_files, confinement)));
        vhost.root.is_some().then(|| *open.entry(folders).or_insert_with_key(new))
    };
    pool.vhosts.iter().map(root_of).collect()
}

/// Why this process, as it now is, cannot get into some folders, and whether it should start all the same.
pub fn check(vhosts: &[Vhost], roots: &[Option<&Root>], user: &str, tolerance: BadRootPolicy) -> (Vec<Error>, bool) {
    let (mut faults, mut all_tolerated, mut has_sound_root) = (Vec::new(), true, false);
    for (vhost, root) in vhosts.iter().zip(roots) {
        for (number, folder) in root.iter().flat_map(|root| root.folders()).enumerate() {
            let is_root = number == 0;
            let access = if vhost.dir_listing && is_root { OFlag::O_RDONLY } else { OFlag::O_PATH };
            match folder.open_beneath(b"/", access | OFlag::O_DIRECTORY, ResolveFlag::empty()).map_err(io::Error::from)
            {
                Ok(_) => has_sound_root |= is_root,
                Err(error) => {
                    let is_missing = error.kind() == ErrorKind::NotFound;
                    all_tolerated &=
                        tolerance == BadRootPolicy::Any || tolerance == BadRootPolicy::Missing && is_missing;
                    faults.push(unreadable(
                        vhost,
                        if is_root { "document_root" } else { "symlink_roots" },
                        folder,
                        user,
                        &error,
                    ));
                }
            }
        }
    }
    let can_start = faults.is_empty() || has_sound_root && all_tolerated;
    (faults, can_start)
}

fn unreadable(vhost: &Vhost, key: &str, folder: &Folder, user: &str, error: &io::Error) -> Error {
    let (path, name) = (&folder.path, &vhost.names[0]);
    match error.kind() {
        _ if error.raw_os_error() == Some(THROUGH_PROC as i32) => {
            anyhow!("{key} {path:?} of vhost {name} leads through /proc; link it to the folder itself")
        }
        _ if error.raw_os_error() == Some(BEYOND_ITS_OWNER as i32) => anyhow!(
            "{key} {path:?} of vhost {name} has a symlink that is not root's, and leads where neither its owner nor \
             user {user} could go; let one of them in, or have root make the link"
        ),
        ErrorKind::PermissionDenied => anyhow!(
            "user {user} cannot read {key} {path:?} of vhost {name}: {error}; \
             let that user in (chmod o+rx, or chown), or set `user` to one who can read it"
        ),
        ErrorKind::Unsupported => {
            anyhow!("openat2 is missing; taberna needs Linux 5.6, and a unit without RestrictSUIDSGID")
        }
        _ => anyhow!("cannot open {key} {path:?} of vhost {name}: {error}; create the directory, or correct the path"),
    }
}
