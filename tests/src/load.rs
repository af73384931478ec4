//! Steady background load that records every failed request.
//!
//! Each protocol has two threads. One keeps its connection alive, and the other makes a new connection for each
//! request. A test must call [`Load::finish`], because dropping a [`Load`] does not report failures.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::client::Unprocessed;
use crate::{ALL, Connection, Protocol, Response, Target, wait_until};

/// The pause between requests on a kept-alive connection. It leaves CPU time for the server on a small machine.
const REQUEST_INTERVAL: Duration = Duration::from_millis(2);
const NEW_CONNECTION_INTERVAL: Duration = Duration::from_millis(10);
const THREADS: usize = 2 * ALL.len();
const MAX_PRINTED_FAILURES: usize = 10;

pub struct Load {
    state: Arc<LoadState>,
    threads: Vec<JoinHandle<()>>,
}

/// The state that the test and the load threads share.
struct LoadState {
    target: Target,
    path: String,
    check: Box<dyn Fn(&Response) -> bool + Send + Sync>,
    stopped: AtomicBool,
    /// The number of correct responses that each thread has received.
    answered: [AtomicUsize; THREADS],
    reconnections: AtomicUsize,
    failures: Mutex<Vec<String>>,
}

pub struct Totals {
    pub answered: usize,
    /// How many times the server closed a kept-alive connection gracefully, or declined a request as unprocessed.
    pub reconnections: usize,
}

impl Load {
    /// Starts requesting `/`. Every response must be a 200 with this body.
    pub fn start(target: Target, body: &'static str) -> Self {
        Self::checking(target, "/", move |response| response.body == body.as_bytes())
    }

    /// Starts requesting `path`. Every response must be a 200 that passes `check`.
    pub fn checking(target: Target, path: &str, check: impl Fn(&Response) -> bool + Send + Sync + 'static) -> Self {
        let state = Arc::new(LoadState {
            target,
            path: path.into(),
            check: Box::new(check),
            stopped: AtomicBool::new(false),
            answered: Default::default(),
            reconnections: AtomicUsize::new(0),
            failures: Mutex::default(),
        });
        let spawn = |index: usize| {
            let state = Arc::clone(&state);
            let protocol = ALL[index % ALL.len()];
            let keep_alive = index < ALL.len();
            std::thread::spawn(move || state.run(index, protocol, keep_alive))
        };
        let load = Self { threads: (0..THREADS).map(spawn).collect(), state };
        load.await_progress();
        load
    }

    /// Waits until each thread has received two more responses, or until a request has failed.
    pub fn await_progress(&self) {
        for count in &self.state.answered {
            let before = count.load(Relaxed);
            wait_until("the load to make progress", || {
                count.load(Relaxed) > before + 1 || !self.state.failures.lock().unwrap().is_empty()
            });
        }
    }

    /// Stops the load, and fails the test if any request failed.
    #[track_caller]
    pub fn finish(mut self) -> Totals {
        self.await_progress();
        self.state.stopped.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().unwrap();
        }
        let failures = self.state.failures.lock().unwrap();
        assert!(
            failures.is_empty(),
            "{} requests failed: {:#?}",
            failures.len(),
            &failures[..failures.len().min(MAX_PRINTED_FAILURES)]
        );
        Totals {
            answered: self.state.answered.iter().map(|count| count.load(Relaxed)).sum(),
            reconnections: self.state.reconnections.load(Relaxed),
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.state.stopped.store(true, Relaxed);
    }
}

impl LoadState {
    fn run(&self, index: usize, protocol: Protocol, keep_alive: bool) {
        let mut open_connection = None;
        while !self.stopped.load(Relaxed) {
            match self.request(protocol, open_connection.take()) {
                Ok(reusable) => {
                    self.answered[index].fetch_add(1, Relaxed);
                    if keep_alive {
                        if reusable.is_none() {
                            self.reconnections.fetch_add(1, Relaxed);
                        }
                        open_connection = reusable;
                    }
                }
                // The HTTP/1.1 client never returns this error, so its requests are never retried.
                Err(error) if error.is::<Unprocessed>() => {
                    self.reconnections.fetch_add(1, Relaxed);
                }
                Err(error) => {
                    self.failures.lock().unwrap().push(format!("{protocol:?}, keep-alive {keep_alive}: {error:#}"))
                }
            }
            std::thread::sleep(if keep_alive { REQUEST_INTERVAL } else { NEW_CONNECTION_INTERVAL });
        }
    }

    /// Sends one request, on a new connection if none is open. Returns the connection if it can be used again.
    fn request(&self, protocol: Protocol, open_connection: Option<Connection>) -> Result<Option<Connection>> {
        let mut connection = match open_connection {
            Some(connection) => connection,
            None => self.target.connect(protocol)?,
        };
        let response = connection.send(&self.path)?;
        ensure!(
            response.status == 200 && (self.check)(&response),
            "wrong response: {} {:?}",
            response.status,
            response.headers
        );
        Ok((response.header("connection") != "close").then_some(connection))
    }
}
