//! What an HTTP/3 connection shares with its requests.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use quinn::SendStream;
use tokio::sync::watch;

use crate::http::core::Core;
use crate::http::exchange::Client;
use crate::net::connections::Activity;

pub struct Session {
    pub core: &'static Core,
    pub client: Rc<Client>,
    pub connection: quinn::Connection,
    pub activity: Rc<Activity>,
    pub established: watch::Sender<bool>,
    /// Bytes of request heads that are still arriving, and of chunks that wait for the client's window.
    pub head_bytes: Cell<usize>,
    pub chunk_bytes: Cell<usize>,
    pub has_sent_download: Cell<bool>,
    /// Finished streams that may not have reached the client.
    pub unacknowledged: RefCell<VecDeque<SendStream>>,
}
