//! Estimates how many more bytes a QUIC connection can send soon. That amount is called its *room*.
//!
//! The scheduler of response bodies writes no more than that to quinn, so that an urgent response does not wait behind
//! a long queue. quinn does not report the amount. But it tells its congestion controller about every acknowledgement,
//! so we wrap the controller and observe those calls.
//!
//! Callers must report what they write to the connection's request streams with
//! [`SendRoomEstimator::record_written`].

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;
use taberna_ipc::settings::CongestionControl;

use super::bbr::Bbr;

/// The most bytes of a packet that are not stream data.
///
/// The value is high on purpose. If it is too high, the connection runs out of data for a moment, which we notice and
/// correct. If it were too low, quinn's queue would grow and we would not notice.
const MAX_PACKET_OVERHEAD: u64 = 56;
/// At least this many bytes may wait in quinn beyond the congestion window.
const MIN_RESERVE_BYTES: u64 = 16 * 1024;
/// On a link that is fast enough, a writer waits until there is this much room, so that it writes large chunks.
const PREFERRED_WRITE_BYTES: u64 = 64 * 1024;

/// The bounds of the *buffer limit*: the most stream data that quinn holds for one connection, sent or not. quinn calls
/// this limit its `send_room`.
pub const MIN_BUFFER_LIMIT: u64 = 256 * 1024;
const MAX_BUFFER_LIMIT: u64 = 4 * 1024 * 1024;
/// The buffer limit is at least this many congestion windows, within its bounds. One is not enough, because quinn also
/// holds the data that follows a lost packet.
const BUFFER_LIMIT_IN_WINDOWS: u64 = 4;

/// Estimates the room of one connection. Clones share the same state.
///
/// It is also the factory from which quinn gets the connection's congestion controller.
#[derive(Clone)]
pub struct SendRoomEstimator {
    congestion_control: CongestionControl,
    state: Arc<Mutex<WindowState>>,
}

/// All sizes are in bytes.
#[derive(Default)]
struct WindowState {
    congestion_window: u64,
    /// An estimate of the stream data that has been written to quinn and is not acknowledged yet.
    unacknowledged_bytes: u64,
    /// The buffer limit that quinn was last given.
    buffer_limit: u64,
    /// The waker of the task that waits for room.
    waiting_writer: Option<Waker>,
}

/// A congestion controller that passes each call on to the real one, and keeps a [`SendRoomEstimator`] up to date.
struct ObservedController {
    inner: Box<dyn Controller>,
    send_room: SendRoomEstimator,
    /// An estimate of the stream data that the ACK which quinn is now processing has acknowledged so far.
    newly_acked_bytes: u64,
}

impl SendRoomEstimator {
    pub fn new(congestion_control: CongestionControl) -> Self {
        let state = WindowState { buffer_limit: MIN_BUFFER_LIMIT, ..WindowState::default() };
        Self { congestion_control, state: Arc::new(Mutex::new(state)) }
    }

    /// Is ready with the number of bytes that may be written now. If several tasks wait, only the last one is woken.
    pub fn poll_room(&self, context: &mut Context) -> Poll<usize> {
        let mut state = self.lock_state();
        if let Some(room) = state.room() {
            return Poll::Ready(room);
        }
        state.waiting_writer = Some(context.waker().clone());
        Poll::Pending
    }

    /// Records that `bytes` have been written to one of the connection's streams.
    pub fn record_written(&self, bytes: usize) {
        self.lock_state().unacknowledged_bytes += bytes as u64;
    }

    /// Computes the buffer limit for the current congestion window, and returns it if it has changed. The caller must
    /// then pass it to quinn's `set_send_window`.
    ///
    /// The limit is a power of two, so it changes only when the congestion window has changed much.
    pub fn update_buffer_limit(&self) -> Option<u64> {
        let mut state = self.lock_state();
        let wanted_limit = (BUFFER_LIMIT_IN_WINDOWS * state.congestion_window).next_power_of_two();
        let new_limit = wanted_limit.clamp(MIN_BUFFER_LIMIT, MAX_BUFFER_LIMIT);
        if new_limit == state.buffer_limit {
            return None;
        }
        state.buffer_limit = new_limit;
        Some(new_limit)
    }

    fn lock_state(&self) -> MutexGuard<'_, WindowState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl WindowState {
    /// Returns how many bytes may be written now, or None if they are too few to be worth a write.
    ///
    /// quinn should hold a full congestion window and a reserve. The reserve keeps quinn from running out of data
    /// before the writer's task runs again.
    fn room(&self) -> Option<usize> {
        let window = self.congestion_window.min(MAX_BUFFER_LIMIT / 2);
        let reserve = window / 2 + MIN_RESERVE_BYTES;
        let room = (window + reserve).saturating_sub(self.unacknowledged_bytes);
        let min_room = PREFERRED_WRITE_BYTES.min(reserve / 2);
        (room >= min_room).then_some(room as usize)
    }
}

impl ControllerFactory for SendRoomEstimator {
    /// quinn calls this for a new connection, and again when the client moves to another network.
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let inner = match self.congestion_control {
            CongestionControl::Bbr => Box::new(Bbr::new(now, mtu)),
            CongestionControl::Cubic => Arc::new(CubicConfig::default()).build(now, mtu),
        };
        self.lock_state().congestion_window = inner.window();
        Box::new(ObservedController { inner, send_room: Self::clone(&self), newly_acked_bytes: 0 })
    }
}

impl Controller for ObservedController {
    /// quinn calls this for each packet that an ACK acknowledges.
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.newly_acked_bytes += bytes.saturating_sub(MAX_PACKET_OVERHEAD);
        self.inner.on_ack(now, sent, bytes, app_limited, rtt);
    }

    /// quinn calls this after the last packet of an ACK.
    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest_acked: Option<u64>) {
        self.inner.on_end_acks(now, in_flight, app_limited, largest_acked);
        let mut state = self.send_room.lock_state();
        state.congestion_window = self.inner.window();
        state.unacknowledged_bytes = state.unacknowledged_bytes.saturating_sub(self.newly_acked_bytes);
        self.newly_acked_bytes = 0;

        // If quinn has sent all that it has, then only the bytes in flight are unacknowledged. This corrects the
        // estimate.
        let has_sent_everything = app_limited || in_flight == 0;
        if has_sent_everything {
            state.unacknowledged_bytes = state.unacknowledged_bytes.min(in_flight);
        }
        if state.room().is_some()
            && let Some(writer) = state.waiting_writer.take()
        {
            writer.wake();
        }
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet_number: u64) {
        self.inner.on_sent(now, bytes, last_packet_number);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.inner.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.inner.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { inner: self.inner.clone_box(), send_room: self.send_room.clone(), newly_acked_bytes: 0 })
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
