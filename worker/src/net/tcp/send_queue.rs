//! Postpones small sends until every connection that is ready has been polled, and then makes them one after another.
//!
//! The worker thus builds many responses in a row and then sends many in a row, so the code for each job stays in the
//! CPU's caches. A client with many connections is also woken less often.
//!
//! [`PostponedSendQueue::run`] must be running as a task of its own on the same thread. Without that task, postponed
//! bytes are not sent.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

use super::stream::Stream;
use crate::net::connections::ConnectionActivity;

/// The postponed sends of all of a worker's connections.
#[derive(Default)]
pub struct PostponedSendQueue {
    /// This list needs no bound. Tasks run in the order in which they were woken, so no connection is polled more than
    /// once before the list is emptied.
    postponed_sends: RefCell<Vec<PostponedSend>>,
    /// This is notified when the list gets its first entry.
    became_nonempty: Notify,
}

struct PostponedSend {
    /// The reference is weak, so that the queue does not keep the socket of a closed connection open.
    stream: Weak<RefCell<Stream>>,
    activity: Rc<ConnectionActivity>,
    /// The waker of the connection's task.
    waker: Waker,
}

impl PostponedSendQueue {
    /// Sends what has been written to `stream`, either now or soon.
    ///
    /// A postponed send is reported as a success. If it then fails or cannot send everything, the caller's task is
    /// woken, and must call this again.
    pub fn poll_send(
        &self,
        stream: &Rc<RefCell<Stream>>,
        activity: &Rc<ConnectionActivity>,
        context: &mut Context,
    ) -> Poll<io::Result<()>> {
        let is_postponed = stream.borrow_mut().try_postpone_send()?;
        if !is_postponed {
            return stream.borrow_mut().poll_send(context);
        }
        let mut postponed_sends = self.postponed_sends.borrow_mut();
        if postponed_sends.is_empty() {
            self.became_nonempty.notify_one();
        }
        postponed_sends.push(PostponedSend {
            stream: Rc::downgrade(stream),
            activity: Rc::clone(activity),
            waker: context.waker().clone(),
        });
        Poll::Ready(Ok(()))
    }

    /// Makes the postponed sends whenever there are any. It never returns.
    pub async fn run(&self) {
        loop {
            self.became_nonempty.notified().await;
            for postponed_send in self.postponed_sends.borrow_mut().drain(..) {
                postponed_send.send();
            }
        }
    }
}

impl PostponedSend {
    fn send(self) {
        let Some(stream) = self.stream.upgrade() else { return };
        let mut context = Context::from_waker(&self.waker);
        let progress = self.activity.catch_panic(|| stream.borrow_mut().poll_send(&mut context));
        let has_sent_all = matches!(progress, Some(Poll::Ready(Ok(()))));
        if !has_sent_all {
            // The connection's own task tries again, and handles the error if there is one.
            self.waker.wake();
        }
    }
}
