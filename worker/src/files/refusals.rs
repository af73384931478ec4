//! Tells the operator why a file that seems to be there is not served. Clients can provoke this, so it is rationed.

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use super::lookup_error::LookupError;
use super::root::{Escape, Root};

const PERIOD: Duration = Duration::from_secs(60);
/// In each period, and each of them once.
const MAX_PATHS: usize = 10;

#[derive(Default)]
struct Explained {
    since: Option<Instant>,
    paths: Vec<String>,
}

thread_local! {
    static EXPLAINED: RefCell<Explained> = RefCell::default();
}

/// The cause and the cure, unless the error needs no explaining.
pub fn reason(error: &io::Error) -> Option<String> {
    match LookupError::of(error) {
        LookupError::Missing if Escape::within(error).is_some() => {
            Some(format!("{error}; add that folder to the vhost's symlink_roots, or put a copy in place of the link"))
        }
        LookupError::Missing if error.raw_os_error() == Some(libc::ELOOP) => {
            Some("its symlinks go round in a circle; point them at a file".into())
        }
        LookupError::Forbidden => Some(format!(
            "{error}; let the workers' user read it (chmod o+r), and enter the folders on the way (chmod o+x)"
        )),
        LookupError::Broken => Some(format!("{error}; check the disk, or mount the file system again")),
        LookupError::Missing | LookupError::Directory | LookupError::Busy => None,
    }
}

/// Explains the error if it needs that, and classifies it.
pub fn note(root: &Root, path: &[u8], error: &io::Error) -> LookupError {
    if let Some(reason) = reason(error) {
        explain(root, path, &reason);
    }
    LookupError::of(error)
}

pub fn explain(root: &Root, path: &[u8], reason: &str) {
    EXPLAINED.with_borrow_mut(|explained| {
        if explained.since.is_none_or(|since| since.elapsed() >= PERIOD) {
            *explained = Explained { since: Some(Instant::now()), paths: Vec::new() };
        }
        let path = root.full_path(path);
        if explained.paths.len() < MAX_PATHS && !explained.paths.contains(&path) {
            tracing::warn!(path, reason, "cannot serve");
            explained.paths.push(path);
        }
    });
}
