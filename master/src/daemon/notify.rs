//! Tells systemd how we are. Without `NOTIFY_SOCKET` none of this does anything.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use crate::faults::Faults;

pub struct Notifier {
    pub watchdog_interval: Option<Duration>,
    next_ping: Instant,
}

impl Notifier {
    pub fn new(now: Instant) -> Self {
        Self { watchdog_interval: sd_notify::watchdog_enabled().map(|limit| limit / 3), next_ping: now }
    }

    /// The first fault shows in `systemctl status`.
    pub fn ready(&self, faults: &Faults) {
        let status = faults
            .iter()
            .next()
            .map_or("serving".into(), |fault| format!("serving; last error: {}", fault.replace('\n', " ")));
        _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
    }

    pub fn reloading(&self) {
        let states: Vec<NotifyState> =
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect();
        _ = sd_notify::notify(&states);
    }

    pub fn stopping(&self) {
        _ = sd_notify::notify(&[NotifyState::Stopping]);
    }

    pub fn tick(&mut self, now: Instant) {
        if let Some(interval) = self.watchdog_interval.filter(|_| now >= self.next_ping) {
            self.next_ping = now + interval;
            _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
    }
}
