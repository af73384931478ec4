//! Sends the master's state to systemd, as sd_notify(3) describes. Without `NOTIFY_SOCKET`, nothing is sent.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use crate::faults::Faults;

/// The watchdog is pinged this many times within its timeout, so that one late ping does no harm.
const PINGS_PER_WATCHDOG_TIMEOUT: u32 = 3;

pub struct SystemdNotifier {
    /// The time between two pings of systemd's watchdog. None if the watchdog is off.
    pub watchdog_ping_interval: Option<Duration>,
    next_ping_at: Instant,
}

impl SystemdNotifier {
    pub fn new(now: Instant) -> Self {
        let watchdog_timeout = sd_notify::watchdog_enabled();
        let watchdog_ping_interval = watchdog_timeout.map(|timeout| timeout / PINGS_PER_WATCHDOG_TIMEOUT);
        Self { watchdog_ping_interval, next_ping_at: now }
    }

    /// Reports the end of a start or a reload. `systemctl status` then shows the first of the faults, if there is one.
    pub fn notify_ready(&self, faults: &Faults) {
        let status = match faults.iter().next() {
            Some(fault) => format!("serving; last error: {}", fault.replace('\n', " ")),
            None => "serving".to_owned(),
        };
        notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
    }

    pub fn notify_reloading(&self) {
        let mut states = vec![NotifyState::Reloading];
        // A unit of `Type=notify-reload` needs the time too. Reading the monotonic clock does not fail on Linux.
        if let Ok(timestamp) = NotifyState::monotonic_usec_now() {
            states.push(timestamp);
        }
        notify(&states);
    }

    pub fn notify_stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }

    pub fn ping_watchdog_if_due(&mut self, now: Instant) {
        if let Some(interval) = self.watchdog_ping_interval
            && now >= self.next_ping_at
        {
            self.next_ping_at = now + interval;
            notify(&[NotifyState::Watchdog]);
        }
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        taberna_ipc::debug!(%error, "cannot notify systemd");
    }
}
