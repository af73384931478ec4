//! Waiting for a file system that may never answer. The work gets a thread, which is left behind.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use crate::ids::PoolId;

/// Enough for a disk to spin up.
const LIMIT: Duration = Duration::from_secs(8);
/// A tenant's files hold up everyone's start.
const LIMIT_FOR_TENANTS: Duration = Duration::from_secs(2);
/// For this long after one of a tenant's files has not answered, its others are not tried.
const DISTRUST: Duration = Duration::from_secs(30);
const MAX_LEFT_BEHIND: usize = 256;

static LEFT_BEHIND: Mutex<Vec<Stuck>> = Mutex::new(Vec::new());

struct Stuck {
    path: PathBuf,
    pool: PoolId,
    since: Instant,
    thread: std::thread::JoinHandle<()>,
}

/// Does `work` on `path`, which `pool` has named.
pub fn on_path<T: Send + 'static>(
    path: &Path,
    pool: &PoolId,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let silence =
        || io::Error::new(io::ErrorKind::TimedOut, "its file system does not answer; mend the mount, and reload");
    let is_hopeless = {
        let mut all = left_behind();
        all.retain(|stuck| !stuck.thread.is_finished());
        let is_same_tenant = |stuck: &Stuck| pool.tenant().is_some() && stuck.pool == *pool;
        all.iter().any(|stuck| stuck.path == path || is_same_tenant(stuck) && stuck.since.elapsed() < DISTRUST)
            || all.iter().filter(|stuck| stuck.pool == *pool).count() >= MAX_LEFT_BEHIND
    };
    if is_hopeless {
        return Err(silence());
    }
    let (own_path, (answer, answered)) = (path.to_owned(), mpsc::sync_channel(1));
    let thread = std::thread::Builder::new().stack_size(128 * 1024).spawn(move || _ = answer.send(work(&own_path)))?;
    answered.recv_timeout(if pool.tenant().is_some() { LIMIT_FOR_TENANTS } else { LIMIT }).unwrap_or_else(|_| {
        left_behind().push(Stuck { path: path.to_owned(), pool: pool.clone(), since: Instant::now(), thread });
        Err(silence())
    })
}

fn left_behind() -> MutexGuard<'static, Vec<Stuck>> {
    LEFT_BEHIND.lock().unwrap_or_else(PoisonError::into_inner)
}
