//! A slow, long or lossy link, over which TCP and QUIC run their real congestion control.
//!
//! A TUN device has the address [`NEAR`]. Each packet for its neighbour [`FAR`] comes back with the two addresses
//! swapped, which leaves its checksums right. So servers listen on the one, and clients call the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, unshare};

use crate::tools::{external, require_root, succeed};

pub const NEAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// Servers' ports are below this, which tells the two directions apart.
pub const FIRST_CLIENT_PORT: u16 = 32_768;

/// The same in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub megabits: f64,
    pub round_trip: Duration,
    /// The part of the packets that is lost at random.
    pub loss: f64,
    /// A packet that would wait longer is dropped.
    pub queue: Duration,
}

pub struct Link {
    is_closed: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Direction {
    free_at: Instant,
    travelling: VecDeque<(Instant, Vec<u8>)>,
}

impl Shape {
    pub const fn new(megabits: f64, round_trip_millis: u64, loss: f64) -> Self {
        Self { megabits, round_trip: Duration::from_millis(round_trip_millis), loss, queue: Duration::from_millis(200) }
    }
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
        let is_closed = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_closed);
        Self { is_closed, thread: Some(std::thread::spawn(move || carry(tun, shape, seed, &flag))) }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.is_closed.store(true, Relaxed);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

fn carry(mut tun: File, shape: Shape, seed: u64, is_closed: &AtomicBool) {
    let mut directions = [(); 2].map(|()| Direction { free_at: Instant::now(), travelling: VecDeque::new() });
    let dice = crate::noise(seed + 1, 1 << 20);
    let mut rolls = dice.as_chunks().0.iter().cycle().map(|roll| f64::from(u16::from_le_bytes(*roll)) / 65_536.0);
    let mut buffer = [0; 2048];
    while !is_closed.load(Relaxed) {
        let now = Instant::now();
        for direction in &mut directions {
            while let Some((_, packet)) = direction.travelling.pop_front_if(|(due, _)| *due <= now) {
                _ = tun.write(&packet);
            }
        }
        let next = directions.iter().filter_map(|direction| Some(direction.travelling.front()?.0)).min();
        let patience = next.map_or(Duration::from_millis(20), |due| due.saturating_duration_since(now));
        if ppoll(&mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)], Some(patience.into()), None) != Ok(1) {
            continue;
        }
        let length = tun.read(&mut buffer).unwrap();
        // IPv4 without options, which is all that our sockets send.
        let packet @ [0x45, ..] = &mut buffer[..length] else { continue };
        packet[12..20].rotate_left(4);
        let is_from_client = u16::from_be_bytes([packet[20], packet[21]]) >= FIRST_CLIENT_PORT;
        let (direction, now) = (&mut directions[usize::from(is_from_client)], Instant::now());
        if direction.free_at <= now + shape.queue && rolls.next() >= Some(shape.loss) {
            direction.free_at =
                direction.free_at.max(now) + Duration::from_secs_f64(length as f64 * 8e-6 / shape.megabits);
            direction.travelling.push_back((direction.free_at + shape.round_trip / 2, packet.to_vec()));
        }
    }
}
