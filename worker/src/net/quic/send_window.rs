//! How much more a QUIC connection can send soon. quinn does not say, but its congestion controller hears of every
//! acknowledgement, so we listen in there.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;
use taberna_ipc::settings::CongestionControl;

use super::bbr::Bbr;

/// What a packet holds besides stream data, at most. Guessing high starves the connection for a moment, which shows and
/// is corrected. Guessing low would not show.
const PACKET_OVERHEAD: u64 = 56;
const MIN_SPARE: u64 = 16 * 1024;
/// Room is given out in pieces of this size where the link is fast enough.
const WORTHWHILE: u64 = 64 * 1024;
/// quinn's limit on what it holds for the client, which includes what lies behind a lost packet.
pub const MIN_SEND_WINDOW: u64 = 256 * 1024;
const MAX_SEND_WINDOW: u64 = 4 * 1024 * 1024;

#[derive(Clone)]
pub struct SendWindow {
    control: CongestionControl,
    reading: Arc<Mutex<Reading>>,
}

#[derive(Default)]
struct Reading {
    window: u64,
    /// Given to quinn, and not acknowledged.
    outstanding: u64,
    send_window: u64,
    waiting: Option<Waker>,
}

struct Overheard {
    controller: Box<dyn Controller>,
    gauge: SendWindow,
    acknowledged: u64,
}

impl SendWindow {
    pub fn new(control: CongestionControl) -> Self {
        Self { control, reading: Arc::new(Mutex::new(Reading { send_window: MIN_SEND_WINDOW, ..Reading::default() })) }
    }

    /// Only the last caller is woken.
    pub fn poll_room(&self, context: &mut Context) -> Poll<usize> {
        let mut reading = self.reading();
        let room = reading.room();
        if room.is_none() {
            reading.waiting = Some(context.waker().clone());
        }
        room.map_or(Poll::Pending, Poll::Ready)
    }

    pub fn note_written(&self, bytes: usize) {
        self.reading().outstanding += bytes as u64;
    }

    /// What quinn's send window should be, if that has changed much.
    pub fn new_send_window(&self) -> Option<u64> {
        let mut reading = self.reading();
        let wanted = (4 * reading.window).next_power_of_two().clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW);
        (std::mem::replace(&mut reading.send_window, wanted) != wanted).then_some(wanted)
    }

    fn reading(&self) -> MutexGuard<'_, Reading> {
        self.reading.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reading {
    /// A full window, and enough behind it that quinn never runs dry between two of our turns.
    fn room(&self) -> Option<usize> {
        let window = self.window.min(MAX_SEND_WINDOW / 2);
        let spare = window / 2 + MIN_SPARE;
        let room = (window + spare).saturating_sub(self.outstanding);
        (room >= WORTHWHILE.min(spare / 2)).then_some(room as usize)
    }
}

impl ControllerFactory for SendWindow {
    /// Called again when the client moves to another network.
    fn build(self: Arc<Self>, now: Instant, packet: u16) -> Box<dyn Controller> {
        let controller = match self.control {
            CongestionControl::Bbr => Box::new(Bbr::new(now, packet)),
            CongestionControl::Cubic => Arc::new(CubicConfig::default()).build(now, packet),
        };
        self.reading().window = controller.window();
        Box::new(Overheard { controller, gauge: Self::clone(&self), acknowledged: 0 })
    }
}

impl Controller for Overheard {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.acknowledged += bytes.saturating_sub(PACKET_OVERHEAD);
        self.controller.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest: Option<u64>) {
        self.controller.on_end_acks(now, in_flight, app_limited, largest);
        let mut reading = self.gauge.reading();
        reading.window = self.controller.window();
        reading.outstanding = reading.outstanding.saturating_sub(std::mem::take(&mut self.acknowledged));
        // quinn has sent all that it has.
        if app_limited || in_flight == 0 {
            reading.outstanding = reading.outstanding.min(in_flight);
        }
        if let Some(task) = reading.room().and_then(|_| reading.waiting.take()) {
            task.wake();
        }
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet_number: u64) {
        self.controller.on_sent(now, bytes, last_packet_number);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.controller.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, packet: u16) {
        self.controller.on_mtu_update(packet);
    }

    fn window(&self) -> u64 {
        self.controller.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { controller: self.controller.clone_box(), gauge: self.gauge.clone(), acknowledged: 0 })
    }

    fn initial_window(&self) -> u64 {
        self.controller.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
