//! Small responses wait until every connection that is ready has had its turn, and then leave back to back. Making
//! them and sending them each find their code in the CPU's caches, and a busy client is woken less often.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

use super::wire::Wire;

#[derive(Default)]
pub struct SendQueue {
    /// Tasks run in order, so no connection has more than one turn before this is emptied.
    wires: RefCell<Vec<(Weak<RefCell<Wire>>, Waker)>>,
    filled: Notify,
}

impl SendQueue {
    /// Sends what was written to `wire`, now or soon. If a later send falls short, the task is woken to try again.
    pub fn poll_send(&self, wire: &Rc<RefCell<Wire>>, context: &mut Context) -> Poll<io::Result<()>> {
        if !wire.borrow_mut().postpone()? {
            return wire.borrow_mut().poll_send(context);
        }
        let mut wires = self.wires.borrow_mut();
        if wires.is_empty() {
            self.filled.notify_one();
        }
        wires.push((Rc::downgrade(wire), context.waker().clone()));
        Poll::Ready(Ok(()))
    }

    pub async fn run(&self) {
        loop {
            self.filled.notified().await;
            for (wire, task) in self.wires.borrow_mut().drain(..) {
                let sent = wire.upgrade().map(|wire| wire.borrow_mut().poll_send(&mut Context::from_waker(&task)));
                if !matches!(sent, None | Some(Poll::Ready(Ok(())))) {
                    task.wake();
                }
            }
        }
    }
}
