//! Logs why a file that seems to exist is not served, and what the operator can do about it.
//!
//! Clients can cause these warnings at will, so their rate is limited. The limit is kept for each thread, so the
//! functions that log must be called on the event loop only.

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use super::lookup_error::LookupError;
use super::root::{Root, SymlinkEscape};

const RATE_LIMIT_PERIOD: Duration = Duration::from_secs(60);
/// In each period at most this many paths get a warning, and no path gets two.
const MAX_PATHS_PER_PERIOD: usize = 10;

/// The current period of the rate limit.
#[derive(Default)]
struct Period {
    start: Option<Instant>,
    logged_paths: Vec<String>,
}

thread_local! {
    static CURRENT_PERIOD: RefCell<Period> = RefCell::default();
}

/// Logs `error` if the operator needs to know of it, and returns its class, which decides the response.
pub fn log_and_classify(root: &Root, path: &[u8], error: &io::Error) -> LookupError {
    if let Some(reason) = describe(error) {
        log_reason(root, path, &reason);
    }
    LookupError::from_io_error(error)
}

/// Returns the cause of `error` and its remedy, in words for the operator.
///
/// It returns None for an error that needs no explanation, such as a file that does not exist.
pub fn describe(error: &io::Error) -> Option<String> {
    match LookupError::from_io_error(error) {
        LookupError::NotFound if SymlinkEscape::is_cause_of(error) => {
            Some(format!("{error}; add that folder to the vhost's symlink_roots, or put a copy in place of the link"))
        }
        LookupError::NotFound if error.raw_os_error() == Some(libc::ELOOP) => {
            Some("its symlinks go round in a circle; point them at a file".into())
        }
        LookupError::Forbidden => Some(format!(
            "{error}; let the workers' user read it (chmod o+r), and enter the folders on the way (chmod o+x)"
        )),
        LookupError::FileSystemFailure => Some(format!("{error}; check the disk, or mount the file system again")),
        LookupError::NotFound | LookupError::IsDirectory | LookupError::OutOfResources => None,
    }
}

/// Logs a warning that `path` cannot be served, if the rate limit allows it.
pub fn log_reason(root: &Root, path: &[u8], reason: &str) {
    CURRENT_PERIOD.with_borrow_mut(|period| {
        if period.start.is_none_or(|start| start.elapsed() >= RATE_LIMIT_PERIOD) {
            *period = Period { start: Some(Instant::now()), logged_paths: Vec::new() };
        }
        let path = root.full_path(path);
        if period.logged_paths.len() < MAX_PATHS_PER_PERIOD && !period.logged_paths.contains(&path) {
            tracing::warn!(path, reason, "cannot serve");
            period.logged_paths.push(path);
        }
    });
}
