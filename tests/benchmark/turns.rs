//! Decides which contender's client may send load at each moment.
//!
//! A shared machine's speed drifts within a second. So all clients stay connected and take turns that are far shorter
//! than that, and the drift affects all contenders alike.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use taberna_tests::tools::stdout_of_success;

/// One client's schedule for a round.
#[derive(Clone, Copy)]
pub struct Turns {
    start: Instant,
    client_index: u32,
    clients: u32,
    turn_length: Duration,
    /// The duration of the round, which covers the turns of all clients.
    pub round: Duration,
}

struct CurrentTurn {
    /// Whether the turn belongs to the client that asked.
    is_ours: bool,
    remaining: Duration,
}

impl Turns {
    /// Returns the schedule of a single client, which is never interrupted.
    pub fn alone(duration: Duration) -> Self {
        Self { start: Instant::now(), client_index: 0, clients: 1, turn_length: duration, round: duration }
    }

    /// Returns a schedule for each client. Each gets `time_per_client` in total, in turns of `turn_length`.
    pub fn among(clients: u32, time_per_client: Duration, turn_length: Duration) -> impl Iterator<Item = Self> {
        let start = Instant::now();
        (0..clients).map(move |client_index| Self {
            start,
            client_index,
            clients,
            turn_length,
            round: time_per_client * clients,
        })
    }

    /// Returns how much of the round belongs to the other clients.
    pub fn time_of_others(&self) -> Duration {
        self.round - self.round / self.clients
    }

    fn current_turn(&self) -> CurrentTurn {
        let elapsed = self.start.elapsed().as_micros() as u64;
        let turn_length = self.turn_length.as_micros() as u64;
        let turn = (elapsed / turn_length) as u32;
        // The order is shuffled after every client has had a turn. Otherwise the same server would always follow the
        // one that is slowest to finish its work.
        let sort_key =
            |client_index| BuildHasherDefault::<DefaultHasher>::new().hash_one((turn / self.clients, client_index));
        let rank = (0..self.clients).filter(|&other| sort_key(other) < sort_key(self.client_index)).count() as u32;
        CurrentTurn {
            is_ours: turn % self.clients == rank,
            remaining: Duration::from_micros(turn_length - elapsed % turn_length),
        }
    }

    /// Waits until it is this client's turn.
    pub async fn wait(&self) {
        while let CurrentTurn { is_ours: false, remaining } = self.current_turn() {
            tokio::time::sleep(remaining).await;
        }
    }

    /// Runs a client that must succeed, stopping it between its turns, and returns its standard output.
    pub fn run(&self, client: &mut Command) -> String {
        let mut child = client.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        while self.clients > 1 && child.try_wait().unwrap().is_none() {
            let CurrentTurn { is_ours, remaining } = self.current_turn();
            kill(Pid::from_raw(child.id() as i32), if is_ours { Signal::SIGCONT } else { Signal::SIGSTOP }).unwrap();
            std::thread::sleep(remaining);
        }
        stdout_of_success(client, &child.wait_with_output().unwrap())
    }
}
