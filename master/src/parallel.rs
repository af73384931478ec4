//! Runs a job for each item of a list, on all CPUs.
//!
//! The call blocks until every job has finished, so it must not be made on the master's event loop.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

/// The result of one job, with the position of its item in the list.
struct IndexedResult<R> {
    index: usize,
    result: R,
}

/// Calls `job` for each item, and returns the results in the order of `items`.
///
/// The items are started in order, and the calling thread runs jobs too. A panic in a job is passed on to the caller.
pub fn map<T: Sync, R: Send>(items: &[T], job: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next_index = AtomicUsize::new(0);
    let run_jobs_until_none_is_left = || {
        let mut results = Vec::new();
        loop {
            let index = next_index.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else { return results };
            results.push(IndexedResult { index, result: job(item) });
        }
    };
    let cpu_count = thread::available_parallelism().map_or(1, |count| count.get());
    let thread_count = cpu_count.min(items.len());

    let mut results = thread::scope(|scope| {
        let mut extra_threads = Vec::new();
        for _ in 1..thread_count {
            // If a thread cannot be started, the other threads do its share of the jobs.
            if let Ok(extra_thread) = thread::Builder::new().spawn_scoped(scope, run_jobs_until_none_is_left) {
                extra_threads.push(extra_thread);
            }
        }
        let mut results = run_jobs_until_none_is_left();
        for extra_thread in extra_threads {
            match extra_thread.join() {
                Ok(more_results) => results.extend(more_results),
                Err(panic) => std::panic::resume_unwind(panic),
            }
        }
        results
    });
    results.sort_unstable_by_key(|indexed| indexed.index);
    results.into_iter().map(|indexed| indexed.result).collect()
}
