//! Steady load on all three protocols, on kept-alive and on new connections, that counts every failure.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::client::Unprocessed;
use crate::{ALL, Connection, Protocol, Response, Target, wait_until};

/// So that the server's own work is not starved on a small machine.
const PAUSE: Duration = Duration::from_millis(2);

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    target: Target,
    path: String,
    check: Box<dyn Fn(&Response) -> bool + Send + Sync>,
    stopped: AtomicBool,
    /// By thread.
    answered: [AtomicUsize; 6],
    reconnections: AtomicUsize,
    failures: Mutex<Vec<String>>,
}

pub struct Totals {
    pub answered: usize,
    /// Kept-alive connections that the server ended in good order.
    pub reconnections: usize,
}

impl Load {
    /// Every response to `/` must be a 200 with this body.
    pub fn start(target: Target, body: &'static str) -> Self {
        Self::checking(target, "/", move |response| response.body == body.as_bytes())
    }

    pub fn checking(target: Target, path: &str, check: impl Fn(&Response) -> bool + Send + Sync + 'static) -> Self {
        let (stopped, answered, reconnections, failures) = Default::default();
        let shared = Arc::new(Shared {
            target,
            path: path.into(),
            check: Box::new(check),
            stopped,
            answered,
            reconnections,
            failures,
        });
        let spawn = |index: usize| {
            let shared = Arc::clone(&shared);
            std::thread::spawn(move || shared.run(index, ALL[index % 3], index < 3))
        };
        let load = Self { threads: (0..6).map(spawn).collect(), shared };
        load.await_progress();
        load
    }

    /// Waits until each thread has had two more answers.
    pub fn await_progress(&self) {
        for count in &self.shared.answered {
            let before = count.load(Relaxed);
            wait_until("the load to make progress", || {
                count.load(Relaxed) > before + 1 || !self.shared.failures.lock().unwrap().is_empty()
            });
        }
    }

    /// Fails the test if any request failed.
    #[track_caller]
    pub fn finish(mut self) -> Totals {
        self.await_progress();
        self.shared.stopped.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let failures = self.shared.failures.lock().unwrap();
        assert!(failures.is_empty(), "{} requests failed: {:#?}", failures.len(), &failures[..failures.len().min(10)]);
        Totals {
            answered: self.shared.answered.iter().map(|count| count.load(Relaxed)).sum(),
            reconnections: self.shared.reconnections.load(Relaxed),
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Relaxed);
    }
}

impl Shared {
    fn run(&self, index: usize, protocol: Protocol, keep_alive: bool) {
        let mut kept = None;
        while !self.stopped.load(Relaxed) {
            match self.request(protocol, kept.take()) {
                Ok(reusable) => {
                    self.answered[index].fetch_add(1, Relaxed);
                    self.reconnections.fetch_add(usize::from(keep_alive && reusable.is_none()), Relaxed);
                    kept = reusable.filter(|_| keep_alive);
                }
                // HTTP/1.1 never says this, and so gets no retry.
                Err(error) if error.is::<Unprocessed>() => _ = self.reconnections.fetch_add(1, Relaxed),
                Err(error) => {
                    self.failures.lock().unwrap().push(format!("{protocol:?}, keep-alive {keep_alive}: {error:#}"))
                }
            }
            std::thread::sleep(if keep_alive { PAUSE } else { 5 * PAUSE });
        }
    }

    fn request(&self, protocol: Protocol, kept: Option<Connection>) -> Result<Option<Connection>> {
        let mut connection = kept.map_or_else(|| self.target.connect(protocol), Ok)?;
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
