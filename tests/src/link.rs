//! A slow, long or lossy link, over which TCP and QUIC run their real congestion control.
//!
//! A TUN device has the address [`NEAR`]. Each packet for its neighbour [`FAR`] comes back with the two addresses
//! swapped, which leaves its checksums right. So servers listen on the one, and clients call the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, unshare};

use crate::tools::{external, require_root, succeed};

pub const NEAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// Servers' ports are below this, which tells the two directions apart.
pub const FIRST_CLIENT_PORT: u16 = 32_768;
/// How often an idle link looks whether it has been closed.
const IDLE_TIMEOUT: Duration = Duration::from_millis(20);

/// The same in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub megabits: f64,
    pub round_trip: Duration,
    /// The part of the packets that is lost at random.
    pub loss: f64,
    /// A packet that would wait longer is dropped.
    pub queue: Duration,
    /// A packet that would make the queue hold more is dropped too.
    pub queue_bytes: Option<u32>,
    pub policer: Option<Policer>,
}

/// A token bucket before the queue. A packet that finds too few tokens is dropped.
#[derive(Clone, Copy, Debug)]
pub struct Policer {
    pub megabits: f64,
    pub bucket_bytes: u32,
}

/// What has become of the packets in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub dropped_packets: u64,
    pub queued_packets: u64,
    /// The sum of the queued packets' waits.
    pub queue_delay: Duration,
    /// The bytes that have reached the other end, with their IP headers.
    pub delivered_bytes: u64,
}

pub struct Link {
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

struct State {
    shape: Shape,
    to_clients: Direction,
    to_servers: Direction,
    is_closed: bool,
}

struct Direction {
    /// When the queue will be empty.
    free_at: Instant,
    /// The bytes that have been taken from the policer's bucket and not yet replaced, as of `policed_at`.
    spent_tokens: f64,
    policed_at: Instant,
    travelling: VecDeque<Packet>,
    counters: Counters,
}

struct Packet {
    due: Instant,
    bytes: Vec<u8>,
}

impl Shape {
    pub const fn new(megabits: f64, round_trip_millis: u64, loss: f64) -> Self {
        Self {
            megabits,
            round_trip: Duration::from_millis(round_trip_millis),
            loss,
            queue: Duration::from_millis(200),
            queue_bytes: None,
            policer: None,
        }
    }
}

impl Counters {
    /// What has been counted after `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            dropped_packets: self.dropped_packets - earlier.dropped_packets,
            queued_packets: self.queued_packets - earlier.queued_packets,
            queue_delay: self.queue_delay - earlier.queue_delay,
            delivered_bytes: self.delivered_bytes - earlier.delivered_bytes,
        }
    }

    /// The part of the packets that was dropped.
    pub fn loss(self) -> f64 {
        self.dropped_packets as f64 / (self.dropped_packets + self.queued_packets) as f64
    }

    pub fn mean_queue_delay(self) -> Duration {
        self.queue_delay.div_f64(self.queued_packets.max(1) as f64)
    }
}

pub fn bytes_per_second(megabits: f64) -> f64 {
    megabits * 1e6 / 8.0
}

/// Moves this thread, and what it starts from now on, into a network namespace of its own.
pub fn isolate() {
    require_root();
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    succeed(external("ip").args(["link", "set", "lo", "up"]));
    succeed(external("ip").args(["address", "add", &format!("{NEAR}/32"), "dev", "lo"]));
}

impl Link {
    /// After [`isolate`], and one at a time. `seed` decides which packets are lost.
    pub fn new(shape: Shape, seed: u64) -> Self {
        let tun = crate::sys::open_tun("slow");
        succeed(external("ip").args(["link", "set", "slow", "up", "txqueuelen", "10000"]));
        succeed(external("ip").args(["route", "add", &FAR.to_string(), "dev", "slow", "src", &NEAR.to_string()]));
        // Each connection has to find out about the link for itself.
        std::fs::write("/proc/sys/net/ipv4/tcp_no_metrics_save", "1").unwrap();
        let state = State { shape, to_clients: Direction::new(), to_servers: Direction::new(), is_closed: false };
        let state = Arc::new(Mutex::new(state));
        let shared = Arc::clone(&state);
        Self { state, thread: Some(std::thread::spawn(move || carry(tun, seed, &shared))) }
    }

    pub fn shape(&self) -> Shape {
        self.state.lock().unwrap().shape
    }

    /// Packets that are on their way keep their time, and later ones do not overtake them.
    pub fn set_round_trip(&self, round_trip: Duration) {
        self.state.lock().unwrap().shape.round_trip = round_trip;
    }

    /// The counters of the direction from servers to clients, since the link was made.
    pub fn counters(&self) -> Counters {
        self.state.lock().unwrap().to_clients.counters
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // If the thread has panicked, then it has ended and has printed why.
        if let Ok(mut state) = self.state.lock() {
            state.is_closed = true;
        }
        _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Direction {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            free_at: now,
            spent_tokens: 0.0,
            policed_at: now,
            travelling: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    fn accept(&mut self, packet: &[u8], shape: &Shape, is_lost: bool) {
        let now = Instant::now();
        let length = packet.len() as f64;
        let rate = bytes_per_second(shape.megabits);
        let wait = self.free_at.saturating_duration_since(now);
        let queued_bytes = wait.as_secs_f64() * rate + length;
        let is_full = wait > shape.queue || shape.queue_bytes.is_some_and(|limit| queued_bytes > limit.into());
        if is_lost || shape.policer.is_some_and(|policer| !self.take_tokens(now, policer, length)) || is_full {
            self.counters.dropped_packets += 1;
            return;
        }
        self.counters.queued_packets += 1;
        self.counters.queue_delay += wait;
        self.free_at = now + wait + Duration::from_secs_f64(length / rate);
        self.travelling.push_back(Packet { due: self.free_at + shape.round_trip / 2, bytes: packet.to_vec() });
    }

    fn take_tokens(&mut self, now: Instant, policer: Policer, length: f64) -> bool {
        let refill = (now - self.policed_at).as_secs_f64() * bytes_per_second(policer.megabits);
        self.spent_tokens = (self.spent_tokens - refill).max(0.0);
        self.policed_at = now;
        let has_enough = self.spent_tokens + length <= policer.bucket_bytes.into();
        if has_enough {
            self.spent_tokens += length;
        }
        has_enough
    }

    /// Writes the packets that are due, and returns when the next one is.
    fn deliver(&mut self, tun: &mut File) -> Option<Instant> {
        let now = Instant::now();
        while let Some(packet) = self.travelling.pop_front_if(|packet| packet.due <= now) {
            // A packet that the kernel refuses is lost, as on any link.
            self.counters.delivered_bytes += tun.write(&packet.bytes).unwrap_or(0) as u64;
        }
        self.travelling.front().map(|packet| packet.due)
    }
}

fn carry(mut tun: File, seed: u64, state: &Mutex<State>) {
    let dice = crate::noise(seed + 1, 1 << 20);
    let mut rolls = dice.as_chunks().0.iter().cycle().map(|roll| f64::from(u16::from_le_bytes(*roll)) / 65_536.0);
    let mut buffer = [0; 2048];
    loop {
        let next_due = {
            let mut state = state.lock().unwrap();
            if state.is_closed {
                return;
            }
            [state.to_clients.deliver(&mut tun), state.to_servers.deliver(&mut tun)].into_iter().flatten().min()
        };
        let timeout = next_due.map_or(IDLE_TIMEOUT, |due| due.saturating_duration_since(Instant::now()));
        if ppoll(&mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None) != Ok(1) {
            continue;
        }
        let length = tun.read(&mut buffer).unwrap();
        // IPv4 without options, which is all that our sockets send.
        let packet @ [0x45, ..] = &mut buffer[..length] else { continue };
        packet[12..20].rotate_left(4);
        let is_from_client = u16::from_be_bytes([packet[20], packet[21]]) >= FIRST_CLIENT_PORT;
        let state = &mut *state.lock().unwrap();
        let direction = if is_from_client { &mut state.to_servers } else { &mut state.to_clients };
        direction.accept(packet, &state.shape, rolls.next() < Some(state.shape.loss));
    }
}
