//! Keeps waits for the disk, and long hashing, off the event loop.

use std::io::{self, ErrorKind};

use tokio::sync::Semaphore;

pub const THREADS: usize = 4;

/// Whether a file operation may wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Patience {
    /// On the event loop: fail with `WouldBlock` unless the kernel has the answer cached.
    NoWait,
    Wait,
}

/// Requests queue here rather than in the thread pool, so that one that is cancelled leaves no job behind.
static TURNS: Semaphore = Semaphore::const_new(THREADS);

/// Runs `job` on a helper thread.
pub async fn run<T: Send + 'static>(job: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    let turn = TURNS.acquire().await.map_err(io::Error::other)?;
    let job = move || {
        let _turn = turn;
        job()
    };
    tokio::task::spawn_blocking(job).await.unwrap_or_else(|_| Err(io::Error::from_raw_os_error(libc::EIO)))
}

pub fn would_block<T>(result: &io::Result<T>) -> bool {
    matches!(result, Err(error) if error.kind() == ErrorKind::WouldBlock)
}
