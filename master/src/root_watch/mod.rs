//! Detects when a document root is swapped: its path now leads to another directory, as after a deploy that renames a
//! directory or changes a symlink. Landlock's rules apply to the old directory, so the root's pool then needs new
//! workers. A change of the directory's mode, owner or group counts as a swap too.
//!
//! A scanner thread calls `stat` on a root when the kernel reports a change along its path. It polls the roots for
//! which the kernel cannot report changes, such as those on a network file system. If a dead mount blocks that thread,
//! the thread is abandoned, and a new one goes on without that root.
//!
//! Only [`RootWatch::add_and_scan`] blocks. The master's loop must call [`RootWatch::take_swapped`] when it is woken,
//! and on every tick until [`RootWatch::is_idle`] is true.

mod notifier;
mod scanner;
mod state;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::scanner::Scanner;
use self::state::{Root, WatchContext};
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::loop_waker::LoopWaker;

/// How long the check of one root may take before the scanner thread counts as stuck.
const ROOT_CHECK_TIMEOUT: Duration = Duration::from_millis(700);
/// How long [`RootWatch::add_and_scan`] waits for its scan.
const FULL_SCAN_TIMEOUT: Duration = Duration::from_secs(10);
/// The most scanner threads that are abandoned at one time.
const MAX_STUCK_THREADS: usize = 1024;

/// A handle to the watch on all document roots. Its clones refer to the same watch.
#[derive(Clone)]
pub struct RootWatch(Arc<WatchContext>);

impl RootWatch {
    /// Starts the scanner thread. That thread uses `loop_waker` when the loop has to call [`Self::take_swapped`].
    pub fn start(loop_waker: LoopWaker) -> io::Result<Self> {
        let context = Arc::new(WatchContext::new(loop_waker)?);
        Scanner::spawn(Arc::clone(&context), 0);
        Ok(Self(context))
    }

    /// Adds `roots` to the watch, and waits until all watched roots have been checked.
    ///
    /// Call it before workers open the roots, or a swap between the two would be missed. It blocks, so the master's
    /// loop must not call it.
    pub fn add_and_scan<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let context = &self.0;
        let mut state = context.lock();
        for (pool, path) in roots {
            let root = Arc::new(Root { pool: pool.clone(), path: path.into() });
            state.roots.entry(root).or_default();
        }
        state.full_scans_requested += 1;
        let scan_number = state.full_scans_requested;
        // The scanner may be waiting in `poll` or on the condition variable.
        context.scanner_waker.wake();
        context.scan_counts_changed.notify_all();
        // The caller goes on after a timeout too: a dead mount must not block a reload.
        _ = context
            .scan_counts_changed
            .wait_timeout_while(state, FULL_SCAN_TIMEOUT, |state| state.full_scans_finished < scan_number);
    }

    /// Stops watching all roots but `roots`.
    pub fn retain<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let roots: BTreeSet<(&PoolId, &Path)> = roots.collect();
        self.0.lock().roots.retain(|root, _| roots.contains(&(&root.pool, &*root.path)));
    }

    /// Returns true if no scan is running and no swap waits to be taken.
    pub fn is_idle(&self) -> bool {
        let state = self.0.lock();
        !state.is_scanning && state.swapped_pools.is_empty()
    }

    /// Returns the pools with a root that has been swapped since the last call of this method. It also replaces the
    /// scanner thread if that thread is stuck.
    pub fn take_swapped(&self) -> BTreeSet<PoolId> {
        let mut state = self.0.lock();
        if state.stuck_roots.len() < MAX_STUCK_THREADS
            && let Some(stuck_check) =
                state.current_check.take_if(|check| check.started_at.elapsed() > ROOT_CHECK_TIMEOUT)
        {
            tracing::warn!("{}", describe_stuck_root(&stuck_check.root));
            state.stuck_roots.insert(stuck_check.root);
            state.current_scanner_id += 1;
            Scanner::spawn(Arc::clone(&self.0), state.current_scanner_id);
        }
        std::mem::take(&mut state.swapped_pools)
    }

    /// Returns a fault for each watched root whose file system does not answer.
    pub fn faults(&self) -> Faults {
        let state = self.0.lock();
        let mut faults = Faults::default();
        for root in &state.stuck_roots {
            if state.roots.contains_key(root) {
                faults.push(describe_stuck_root(root));
            }
        }
        faults
    }
}

fn describe_stuck_root(root: &Root) -> String {
    root.pool.prefix_with_tenant(&format!("the file system of {:?} does not answer; mend the mount", root.path))
}

#[cfg(test)]
mod tests;
