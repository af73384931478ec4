//! Timeouts and cancellation for futures that are usually ready at once. Both cost nothing unless the future waits.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

/// Runs `future`, and returns None if it does not finish within `timeout`.
///
/// Unlike tokio's timeout, this creates its timer only when `future` first has to wait. The time counts from then.
pub async fn with_timeout<T>(timeout: Duration, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    let mut timer = None;
    poll_fn(|context| {
        if let Poll::Ready(value) = future.as_mut().poll(context) {
            return Poll::Ready(Some(value));
        }
        let timer = timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(None)
    })
    .await
}

/// Runs `work`, and returns None if `is_cancelled` returns true before the work has finished.
///
/// A client that cancels a request is free to make another, so the work for the cancelled request has to stop.
/// `is_cancelled` is called only when the work has to wait. If it returns false, it must arrange for the task to be
/// woken by a later cancellation.
pub async fn unless_cancelled<T>(
    mut work: Pin<&mut impl Future<Output = T>>,
    mut is_cancelled: impl FnMut(&mut Context) -> bool,
) -> Option<T> {
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Ready(value) => Poll::Ready(Some(value)),
        Poll::Pending if is_cancelled(context) => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    })
    .await
}
