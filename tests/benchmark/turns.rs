//! Who may send load when. A shared machine's speed drifts within a second, so the contenders' clients all stay
//! connected, and take turns that are far shorter than that.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use taberna_tests::tools::stdout_of_success;

/// One client's share of a round.
#[derive(Clone, Copy)]
pub struct Turns {
    start: Instant,
    place: u32,
    clients: u32,
    length: Duration,
    /// For all clients together.
    pub round: Duration,
}

impl Turns {
    pub fn alone(duration: Duration) -> Self {
        Self { start: Instant::now(), place: 0, clients: 1, length: duration, round: duration }
    }

    /// Gives each client `share` in all, in turns of `length`.
    pub fn among(clients: u32, share: Duration, length: Duration) -> impl Iterator<Item = Self> {
        let start = Instant::now();
        (0..clients).map(move |place| Self { start, place, clients, length, round: share * clients })
    }

    pub fn of_others(&self) -> Duration {
        self.round - self.round / self.clients
    }

    /// Whether it is this client's turn, and how long the current turn has to go.
    fn now(&self) -> (bool, Duration) {
        let (elapsed, length) = (self.start.elapsed().as_micros() as u64, self.length.as_micros() as u64);
        let turn = (elapsed / length) as u32;
        // Shuffled anew each time round, or one server would always follow the one that is slowest to finish.
        let lot = |place| BuildHasherDefault::<DefaultHasher>::new().hash_one((turn / self.clients, place));
        let rank = (0..self.clients).filter(|&other| lot(other) < lot(self.place)).count() as u32;
        (turn % self.clients == rank, Duration::from_micros(length - elapsed % length))
    }

    pub async fn wait(&self) {
        while let (false, left) = self.now() {
            tokio::time::sleep(left).await;
        }
    }

    /// Runs a client that must succeed, stopping it between its turns, and returns its standard output.
    pub fn run(&self, client: &mut Command) -> String {
        let mut child = client.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        while self.clients > 1 && child.try_wait().unwrap().is_none() {
            let (is_ours, left) = self.now();
            kill(Pid::from_raw(child.id() as i32), if is_ours { Signal::SIGCONT } else { Signal::SIGSTOP }).unwrap();
            std::thread::sleep(left);
        }
        stdout_of_success(client, &child.wait_with_output().unwrap())
    }
}
