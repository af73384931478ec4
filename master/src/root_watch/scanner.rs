//! The thread that checks whether document roots have become other directories. It alternates between a scan of the
//! roots that may have changed and a wait for changes.
//!
//! A check can block for ever on a dead mount. So the thread releases the lock for each check, and records which root
//! it is checking. From that record the master's loop sees when the thread is stuck, and starts another with a new id.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::notifier::Changes;
use super::state::{Root, RootCheck, RootStat, WatchContext, WatchState};

/// The least time between two scans, unless a reload waits for one.
const MIN_SCAN_INTERVAL: Duration = Duration::from_millis(150);
/// Each root that needs a check makes the interval longer by this much, so that many roots are polled less often.
const PER_ROOT_SCAN_INTERVAL: Duration = Duration::from_micros(100);
/// However many roots are polled, a swap must lead to new workers within a second.
const MAX_SCAN_INTERVAL: Duration = Duration::from_millis(500);
/// How often all roots are checked. This finds what the kernel does not report, such as a change made directly in a
/// lower layer of an overlayfs mount.
const FULL_SCAN_INTERVAL: Duration = Duration::from_secs(60);

pub struct Scanner {
    context: Arc<WatchContext>,
    id: u64,
    next_full_scan_at: Instant,
}

#[derive(PartialEq)]
enum ScanOutcome {
    Finished,
    /// A check took too long, and another thread has taken over.
    Abandoned,
}

impl Scanner {
    /// Starts a scanner thread. `id` must be the state's `current_scanner_id`.
    pub fn spawn(context: Arc<WatchContext>, id: u64) {
        let run = move || {
            let mut scanner = Self { context, id, next_full_scan_at: Instant::now() + FULL_SCAN_INTERVAL };
            while scanner.scan() == ScanOutcome::Finished {
                let changes = scanner.wait_for_changes();
                scanner.mark_roots_to_check(&changes);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("taberna-roots".into()).spawn(run) {
            tracing::error!(%error, "cannot watch the roots; reload after swapping one");
        }
    }

    /// Checks the roots that need it, or all roots if a full scan has been requested.
    fn scan(&self) -> ScanOutcome {
        let context = &self.context;
        let mut state = context.lock();
        let full_scans_requested = state.full_scans_requested;
        // If this scan makes new inotify watches for any root, old ones may be left unused. They are removed below.
        let replaces_watches = state.roots.values().any(|root_state| root_state.needs_new_watch);
        let roots = roots_to_check(&state);
        state.is_scanning = !roots.is_empty();
        if state.is_scanning {
            // The loop must tick during the scan, to notice if this thread gets stuck.
            context.loop_waker.wake();
        }

        for root in roots {
            if state.is_likely_to_block(&root) {
                continue;
            }
            let needs_new_watch = match state.roots.get_mut(&root) {
                Some(root_state) => std::mem::take(&mut root_state.needs_new_watch),
                None => false,
            };
            state.current_check = Some(RootCheck { root: Arc::clone(&root), started_at: Instant::now() });
            drop(state);

            // The watch comes before the `stat`, so that no change can be missed between the two.
            let new_watch = match &context.notifier {
                Some(notifier) if needs_new_watch => Some(notifier.watch_path(&root.path)),
                _ => None,
            };
            let stat = RootStat::from_path(&root.path);

            state = context.lock();
            state.record_check(&root, stat, new_watch);
            if state.current_scanner_id != self.id {
                self.return_root_to_current_scanner(&mut state, &root);
                return ScanOutcome::Abandoned;
            }
            state.current_check = None;
        }

        if replaces_watches && let Some(notifier) = &context.notifier {
            let WatchState { roots, inotify_watches, .. } = &mut *state;
            notifier.remove_unused_watches(inotify_watches, roots.values().map(|root_state| &root_state.path_watch));
        }
        state.full_scans_finished = full_scans_requested;
        state.is_scanning = false;
        context.scan_counts_changed.notify_all();
        ScanOutcome::Finished
    }

    /// Makes the current scanner check `root` again. An abandoned thread calls this when that root has answered at
    /// last.
    fn return_root_to_current_scanner(&self, state: &mut WatchState, root: &Root) {
        // The current scanner may have removed this root's inotify watches, or ignored their events.
        if let Some(root_state) = state.roots.get_mut(root) {
            root_state.needs_new_watch = true;
        }
        state.stuck_roots.remove(root);
        self.context.scanner_waker.wake();
    }

    /// Waits until it is time for the next scan, and returns the changes that the kernel has reported.
    fn wait_for_changes(&self) -> Changes {
        let context = &self.context;
        // The waker is reset before the state is read, so that no wake-up is lost.
        context.scanner_waker.take_wakeup();
        let state = context.lock();
        let roots_needing_check = state.roots.values().filter(|root_state| root_state.needs_check()).count() as u32;
        let has_work = roots_needing_check > 0 || state.is_full_scan_pending();
        drop(state);

        // First wait for a reason to scan.
        let mut changes = Changes::default();
        let timeout =
            if has_work { Duration::ZERO } else { self.next_full_scan_at.saturating_duration_since(Instant::now()) };
        if let Some(notifier) = &context.notifier {
            notifier.wait(&context.scanner_waker, timeout, &mut changes);
        }

        // Then wait until the interval between scans has passed. A request for a full scan ends this wait early. The
        // result says only whether the wait has timed out, so it is dropped, and the lock with it.
        let interval = (MIN_SCAN_INTERVAL + PER_ROOT_SCAN_INTERVAL * roots_needing_check).min(MAX_SCAN_INTERVAL);
        drop(context.scan_counts_changed.wait_timeout_while(context.lock(), interval, |state| {
            state.full_scans_finished == state.full_scans_requested
        }));
        if let Some(notifier) = &context.notifier {
            notifier.read_changes(&mut changes);
        }
        changes
    }

    /// Marks the roots that `changes` may affect, and requests the periodic full scan if it is due.
    fn mark_roots_to_check(&mut self, changes: &Changes) {
        let mut state = self.context.lock();
        let is_full_scan_due = Instant::now() >= self.next_full_scan_at;
        if is_full_scan_due {
            state.full_scans_requested += 1;
            self.next_full_scan_at = Instant::now() + FULL_SCAN_INTERVAL;
        }
        for root_state in state.roots.values_mut() {
            // The periodic full scan also tries again to watch the roots that are being polled.
            let retries_watch = is_full_scan_due && !root_state.path_watch.is_complete;
            if root_state.path_watch.is_affected_by(changes) || retries_watch {
                root_state.needs_new_watch = true;
            }
        }
    }
}

fn roots_to_check(state: &WatchState) -> Vec<Arc<Root>> {
    let is_full_scan = state.is_full_scan_pending();
    let selected = state.roots.iter().filter(|(_, root_state)| is_full_scan || root_state.needs_check());
    selected.map(|(root, _)| Arc::clone(root)).collect()
}
