//! Waiting that costs nothing if there is nothing to wait for.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

/// A timeout that makes no timer unless `future` has to wait.
pub async fn within<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let (mut future, mut timer) = (pin!(future), None);
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(value) => Poll::Ready(Some(value)),
        Poll::Pending => {
            timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(limit))).as_mut().poll(context).map(|()| None)
        }
    })
    .await
}

/// A client that gives a request up is free to make another, so the work has to stop with it. `given_up` is not even
/// polled unless the work has to wait.
pub async fn unless<T>(
    mut work: Pin<&mut impl Future<Output = T>>,
    mut given_up: impl FnMut(&mut Context) -> bool,
) -> Option<T> {
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Pending if given_up(context) => Poll::Ready(None),
        progress => progress.map(Some),
    })
    .await
}
