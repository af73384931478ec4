//! An emulated network link with a chosen rate, delay and loss. TCP and QUIC run their real congestion control over it.
//!
//! Servers listen on [`NEAR`], and clients connect to [`FAR`], which is routed to a TUN device. A thread reads each
//! packet from the device and writes it back with the two addresses swapped, which keeps its checksums valid.
//!
//! Call [`isolate`] first, on the thread that then makes the link and starts the server. Only one [`Link`] can exist at
//! a time.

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

/// The address that servers listen on.
pub const NEAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// The address that clients connect to, in order to reach a server through the link.
pub const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// Servers must use ports below this one. The source port then shows a packet's direction.
pub const FIRST_CLIENT_PORT: u16 = 32_768;
/// How long an idle link waits for a packet before it checks whether it has been closed.
const IDLE_TIMEOUT: Duration = Duration::from_millis(20);

/// The first byte of an IPv4 header without options: version 4, and a length of five words (RFC 791 §3.1).
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
/// Where such a header has the source address, followed by the destination address.
const ADDRESSES: std::ops::Range<usize> = 12..20;
const ADDRESS_LENGTH: usize = 4;
/// TCP and UDP headers both begin with the source port, directly after the IP header.
const SOURCE_PORT_OFFSET: usize = 20;

/// The properties of a link. They apply to each direction separately.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub megabits: f64,
    pub round_trip: Duration,
    /// The fraction of the packets that is lost at random.
    pub loss: f64,
    /// The longest wait in the queue. A packet that would wait longer is dropped.
    pub queue: Duration,
    /// The queue's capacity. A packet that does not fit is dropped.
    pub queue_bytes: Option<u32>,
    pub policer: Option<Policer>,
}

/// A token bucket before the queue. A packet that finds too few tokens is dropped.
#[derive(Clone, Copy, Debug)]
pub struct Policer {
    pub megabits: f64,
    pub bucket_bytes: u32,
}

/// The packet statistics of one direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub dropped_packets: u64,
    pub queued_packets: u64,
    /// The sum of the queued packets' waits.
    pub queue_delay: Duration,
    /// The bytes that have reached the other end, with their IP headers.
    pub delivered_bytes: u64,
}

/// A running link. Dropping it removes the TUN device.
pub struct Link {
    state: Arc<Mutex<LinkState>>,
    thread: Option<JoinHandle<()>>,
}

struct LinkState {
    shape: Shape,
    to_clients: Direction,
    to_servers: Direction,
    is_closed: bool,
}

/// The policer, the queue and the packets in flight of one direction.
struct Direction {
    /// When the queue will be empty.
    queue_empty_at: Instant,
    /// The bytes that have been taken from the policer's bucket and not yet replaced, as of `policed_at`.
    spent_tokens: f64,
    policed_at: Instant,
    in_flight: VecDeque<Packet>,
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
    /// Returns what has been counted after `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            dropped_packets: self.dropped_packets - earlier.dropped_packets,
            queued_packets: self.queued_packets - earlier.queued_packets,
            queue_delay: self.queue_delay - earlier.queue_delay,
            delivered_bytes: self.delivered_bytes - earlier.delivered_bytes,
        }
    }

    /// Returns the fraction of the packets that was dropped.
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
    /// Makes the link. [`isolate`] must have been called. `seed` decides which packets are lost.
    pub fn new(shape: Shape, seed: u64) -> Self {
        let tun = crate::sys::open_tun("slow");
        succeed(external("ip").args(["link", "set", "slow", "up", "txqueuelen", "10000"]));
        succeed(external("ip").args(["route", "add", &FAR.to_string(), "dev", "slow", "src", &NEAR.to_string()]));
        // A TCP connection must not start with the RTT and window that an earlier one has measured.
        std::fs::write("/proc/sys/net/ipv4/tcp_no_metrics_save", "1").unwrap();
        let state = LinkState { shape, to_clients: Direction::new(), to_servers: Direction::new(), is_closed: false };
        let state = Arc::new(Mutex::new(state));
        let shared = Arc::clone(&state);
        Self { state, thread: Some(std::thread::spawn(move || forward_packets(tun, seed, &shared))) }
    }

    pub fn shape(&self) -> Shape {
        self.state.lock().unwrap().shape
    }

    /// Changes the RTT. Packets in flight keep their arrival time, and later packets do not overtake them.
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
        // Locking and joining fail only if the thread has panicked. It has then ended and printed the reason.
        if let Ok(mut state) = self.state.lock() {
            state.is_closed = true;
        }
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

impl Direction {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            queue_empty_at: now,
            spent_tokens: 0.0,
            policed_at: now,
            in_flight: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    /// Puts a packet into the queue, or drops it. `is_lost` says that random loss has chosen this packet.
    fn accept(&mut self, packet: &[u8], shape: &Shape, is_lost: bool) {
        let now = Instant::now();
        let length = packet.len() as f64;
        let rate = bytes_per_second(shape.megabits);
        let wait = self.queue_empty_at.saturating_duration_since(now);
        let queued_bytes = wait.as_secs_f64() * rate + length;
        let is_full = wait > shape.queue || shape.queue_bytes.is_some_and(|limit| queued_bytes > limit.into());
        // A lost packet takes no tokens, but one that then finds the queue full does.
        let reaches_queue = !is_lost && shape.policer.is_none_or(|policer| self.take_tokens(now, policer, length));
        if !reaches_queue || is_full {
            self.counters.dropped_packets += 1;
            return;
        }
        self.counters.queued_packets += 1;
        self.counters.queue_delay += wait;
        self.queue_empty_at = now + wait + Duration::from_secs_f64(length / rate);
        self.in_flight.push_back(Packet { due: self.queue_empty_at + shape.round_trip / 2, bytes: packet.to_vec() });
    }

    /// Refills the policer's bucket, and takes tokens for `length` bytes. Returns false if there are too few.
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
        while let Some(packet) = self.in_flight.pop_front_if(|packet| packet.due <= now) {
            // A packet that the kernel refuses is lost, as on any link.
            self.counters.delivered_bytes += tun.write(&packet.bytes).unwrap_or(0) as u64;
        }
        self.in_flight.front().map(|packet| packet.due)
    }
}

/// Runs the link's thread, until the link is closed.
fn forward_packets(mut tun: File, seed: u64, state: &Mutex<LinkState>) {
    let random_bytes = crate::noise(seed + 1, 1 << 20);
    let mut random_fractions =
        random_bytes.as_chunks().0.iter().cycle().map(|pair| f64::from(u16::from_le_bytes(*pair)) / 65_536.0);
    let mut buffer = [0; 2048];
    loop {
        let next_due = {
            let mut state = state.lock().unwrap();
            if state.is_closed {
                return;
            }
            let next_to_clients = state.to_clients.deliver(&mut tun);
            let next_to_servers = state.to_servers.deliver(&mut tun);
            [next_to_clients, next_to_servers].into_iter().flatten().min()
        };
        let timeout = next_due.map_or(IDLE_TIMEOUT, |due| due.saturating_duration_since(Instant::now()));
        if ppoll(&mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None) != Ok(1) {
            continue;
        }
        let length = tun.read(&mut buffer).unwrap();
        // The tests' sockets send only IPv4 without options, so any other packet is ignored.
        let packet @ [IPV4_WITHOUT_OPTIONS, ..] = &mut buffer[..length] else { continue };
        packet[ADDRESSES].rotate_left(ADDRESS_LENGTH);
        let source_port = u16::from_be_bytes([packet[SOURCE_PORT_OFFSET], packet[SOURCE_PORT_OFFSET + 1]]);
        let is_from_client = source_port >= FIRST_CLIENT_PORT;
        let state = &mut *state.lock().unwrap();
        let direction = if is_from_client { &mut state.to_servers } else { &mut state.to_clients };
        let is_lost = random_fractions.next() < Some(state.shape.loss);
        direction.accept(packet, &state.shape, is_lost);
    }
}
