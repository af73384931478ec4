//! Puts a timeout on file system calls, which can block for ever on a dead network mount.
//!
//! Such a call cannot be cancelled. So it runs on a new thread, and that thread is abandoned if the timeout passes.
//! The caller blocks until then, for several seconds, so the master's loop must not use this module.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::ids::PoolId;

/// The timeout for files that belong to no tenant. It is long enough for a disk to spin up.
const OPERATOR_TIMEOUT: Duration = Duration::from_secs(8);
/// The timeout for a tenant's files. It is short, because the start of all other pools waits for them too.
const TENANT_TIMEOUT: Duration = Duration::from_secs(2);
/// After a call on a tenant's file has timed out, calls on that tenant's other files fail at once for this long, or
/// until the stuck call returns.
const TENANT_BACKOFF: Duration = Duration::from_secs(30);
const MAX_STUCK_CALLS_PER_POOL: usize = 256;
const THREAD_STACK_SIZE: usize = 128 * 1024;

static STUCK_CALLS: Mutex<Vec<StuckCall>> = Mutex::new(Vec::new());

/// A call that has timed out, and whose thread may still be blocked.
struct StuckCall {
    path: PathBuf,
    pool: PoolId,
    timed_out_at: Instant,
    thread: JoinHandle<()>,
}

/// Runs `operation` on `path`, and fails with `TimedOut` if it takes too long. `pool` is the pool whose configuration
/// names the path. After a timeout, the operation may still take effect later.
pub fn run<T: Send + 'static>(
    path: &Path,
    pool: &PoolId,
    operation: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if must_fail_at_once(path, pool) {
        return Err(timeout_error());
    }
    let owned_path = path.to_owned();
    let (sender, receiver) = mpsc::sync_channel(1);
    let thread = thread::Builder::new().stack_size(THREAD_STACK_SIZE).spawn(move || {
        // The send fails only after the timeout, when nobody wants the result any more.
        _ = sender.send(operation(&owned_path));
    })?;

    let timeout = if pool.tenant().is_some() { TENANT_TIMEOUT } else { OPERATOR_TIMEOUT };
    if let Ok(result) = receiver.recv_timeout(timeout) {
        return result;
    }
    stuck_calls().push(StuckCall { path: path.to_owned(), pool: pool.clone(), timed_out_at: Instant::now(), thread });
    Err(timeout_error())
}

/// Returns true if a call on `path` would probably get stuck like an earlier one, or if `pool` has too many stuck
/// calls.
fn must_fail_at_once(path: &Path, pool: &PoolId) -> bool {
    let mut calls = stuck_calls();
    calls.retain(|call| !call.thread.is_finished());
    for call in calls.iter() {
        if call.path == path {
            return true;
        }
        let is_same_tenant = pool.tenant().is_some() && call.pool == *pool;
        if is_same_tenant && call.timed_out_at.elapsed() < TENANT_BACKOFF {
            return true;
        }
    }
    calls.iter().filter(|call| call.pool == *pool).count() >= MAX_STUCK_CALLS_PER_POOL
}

fn timeout_error() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "its file system does not answer; mend the mount, and reload")
}

fn stuck_calls() -> MutexGuard<'static, Vec<StuckCall>> {
    STUCK_CALLS.lock().unwrap_or_else(PoisonError::into_inner)
}
