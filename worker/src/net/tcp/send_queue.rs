//! Small responses wait until every connection that is ready has had its turn, and then leave back to back. Making
//! them and sending them each find their code in the CPU's caches, and a busy client is woken less often.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

use super::stream::Stream;
use crate::net::connections::Activity;

#[derive(Default)]
pub struct SendQueue {
    /// Tasks run in order, so no connection has more than one turn before this is emptied.
    streams: RefCell<Vec<Postponed>>,
    filled: Notify,
}

struct Postponed {
    stream: Weak<RefCell<Stream>>,
    activity: Rc<Activity>,
    task: Waker,
}

impl SendQueue {
    /// Sends what was written to `stream`, now or soon. If a later send falls short, the task is woken to try again.
    pub fn poll_send(
        &self,
        stream: &Rc<RefCell<Stream>>,
        activity: &Rc<Activity>,
        context: &mut Context,
    ) -> Poll<io::Result<()>> {
        if !stream.borrow_mut().postpone()? {
            return stream.borrow_mut().poll_send(context);
        }
        let mut streams = self.streams.borrow_mut();
        if streams.is_empty() {
            self.filled.notify_one();
        }
        streams.push(Postponed {
            stream: Rc::downgrade(stream),
            activity: Rc::clone(activity),
            task: context.waker().clone(),
        });
        Poll::Ready(Ok(()))
    }

    pub async fn run(&self) {
        loop {
            self.filled.notified().await;
            for Postponed { stream, activity, task } in self.streams.borrow_mut().drain(..) {
                let Some(stream) = stream.upgrade() else { continue };
                let sent = activity.isolate(|| stream.borrow_mut().poll_send(&mut Context::from_waker(&task)));
                if !matches!(sent, Some(Poll::Ready(Ok(())))) {
                    task.wake();
                }
            }
        }
    }
}
