//! Decides when a vhost's certificate is ordered, when a failed order is tried again, and when a certificate is
//! renewed.
//!
//! Nothing here does I/O or reads the clock, so the tests can simulate years. Times are seconds since 1970, and
//! durations are seconds. A time in the past means that the step is due now.

use taberna_ipc::certificate::Certificate;
use taberna_ipc::names::ServerName;

use super::clock::{AT_ONCE, DAY, HOUR, MINUTE};
use super::record::{RateLimit, RenewalInfo, RenewalWindow, VhostRecord};

/// The delays after the first, second, third and each later failure in a row, as Let's Encrypt advises.
const RETRY_DELAYS: [i64; 4] = [MINUTE, 10 * MINUTE, 100 * MINUTE, DAY];
/// A reload shortens the delay to this, because the operator may have corrected a DNS record. It is not shorter,
/// because Let's Encrypt allows a name five failures at once, and then only one every 12 minutes.
const MAX_RETRY_DELAY_AFTER_RELOAD: i64 = 15 * MINUTE;
/// After a success, the next order waits for a fifth of the certificate's lifetime, but at most this long.
const MAX_DELAY_AFTER_SUCCESS: i64 = 2 * DAY;
/// After a burst, all vhosts together make one order in this interval. So three hours have at most about 290 orders,
/// and Let's Encrypt allows 300.
const ORDER_INTERVAL: i64 = 45;
const MAX_ORDER_BURST: i64 = 50;
/// How many times an interrupted order is resumed without any delay. The limit matters if the order itself causes the
/// crash.
const MAX_IMMEDIATE_RESUMPTIONS: u32 = 3;
/// The time that is allowed for a slow order.
const SLOW_ORDER_DURATION: i64 = 10 * MINUTE;
/// How often the CA is asked for renewal information, unless it suggests another interval.
const DEFAULT_RENEWAL_INFO_INTERVAL: i64 = 6 * HOUR;
const MAX_RENEWAL_INFO_INTERVAL: i64 = DAY;
/// A certificate that is valid for longer is scheduled as if it had this lifetime.
const MAX_LIFETIME: i64 = 400 * DAY;

/// What the ACME thread can do for a vhost. If several steps are due, one that is listed earlier here comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// Read the vhost's record and certificate from the disk.
    Load,
    /// Order a certificate.
    Order,
    /// Ask the CA when to renew the certificate (RFC 9773).
    FetchRenewalInfo,
}

#[derive(Clone, Copy)]
pub struct ScheduledStep {
    pub step: Step,
    pub due_at: i64,
}

/// All that the schedule of one loaded vhost depends on.
#[derive(Clone, Copy)]
pub struct VhostSchedule<'a> {
    /// The vhost's names in the configuration.
    pub names: &'a [ServerName],
    /// The certificate that the vhost has now. It may lack some of `names`.
    pub certificate: Option<&'a Certificate>,
    pub record: &'a VhostRecord,
    /// When the configuration was last reloaded, if it was.
    pub reloaded_at: Option<i64>,
}

impl VhostSchedule<'_> {
    /// Returns the step that is due first.
    pub fn next_step(&self, rate_limit: RateLimit) -> ScheduledStep {
        let order_at = self.next_order_time(rate_limit);
        match self.next_renewal_info_time(rate_limit) {
            Some(due_at) if due_at < order_at => ScheduledStep { step: Step::FetchRenewalInfo, due_at },
            _ => ScheduledStep { step: Step::Order, due_at: order_at },
        }
    }

    /// Returns the first time at which the vhost needs an order and all limits allow one.
    pub fn next_order_time(&self, rate_limit: RateLimit) -> i64 {
        let record = self.record;
        let has_same_names = record.names == self.names;
        if has_same_names && can_resume_at_once(record) {
            return record.blocked_until;
        }
        let retry_at = match record.attempted_at {
            Some(attempted_at) if has_same_names => attempted_at.saturating_add(self.delay_after_attempt(attempted_at)),
            // A change of the names ends the delay.
            Some(attempted_at) => attempted_at,
            None => AT_ONCE,
        };
        self.renewal_time(self.names).max(retry_at).max(record.blocked_until).max(rate_limit.next_order_time())
    }

    /// Returns true if a certificate for only `remaining_names` should be ordered, after the other names have failed.
    ///
    /// The new certificate would replace the current one. So if the current one covers a failed name, it stays in use
    /// until only a sixth of its lifetime is left, which is the time for at least two more attempts.
    pub fn should_order_subset(&self, remaining_names: &[ServerName], now: i64) -> bool {
        if let Some(certificate) = self.certificate {
            let has_time_left = now < certificate.not_after - lifetime(certificate) / 6;
            let would_lose_a_name =
                self.names.iter().any(|name| certificate.names.contains(name) && !remaining_names.contains(name));
            if has_time_left && would_lose_a_name {
                return false;
            }
        }
        self.renewal_time(remaining_names) <= now
    }

    /// Returns the time to ask the CA for renewal information, or None if there is no certificate to ask about.
    fn next_renewal_info_time(&self, rate_limit: RateLimit) -> Option<i64> {
        let certificate = self.certificate.filter(|certificate| certificate.renewal_id.is_some())?;
        let ask_at = self.renewal_info_for(certificate).map_or(AT_ONCE, |info| info.ask_again_at);
        Some(ask_at.max(rate_limit.blocked_until))
    }

    /// Returns the time at which a new certificate for `names` is needed.
    fn renewal_time(&self, names: &[ServerName]) -> i64 {
        let Some(certificate) = self.certificate else { return AT_ONCE };
        if !names.iter().all(|name| certificate.names.contains(name)) {
            return AT_ONCE;
        }
        let advised_window = self.renewal_info_for(certificate).and_then(|info| info.window);
        let window = advised_window.unwrap_or(default_renewal_window(certificate));
        let window_length = window.end.saturating_sub(window.start).max(0);
        let chosen_time = window.start.saturating_add((window_length as f64 * jitter(certificate)) as i64);

        // However late the CA advises, a tenth of the lifetime must be left. It must also be enough for a slow order,
        // unless that would be more than a third of the lifetime.
        let lifetime = lifetime(certificate);
        let min_time_left = (lifetime / 10).max(SLOW_ORDER_DURATION.min(lifetime / 3));
        chosen_time.min(certificate.not_after - min_time_left)
    }

    /// Returns the stored renewal information, unless it is for another certificate.
    fn renewal_info_for(&self, certificate: &Certificate) -> Option<&RenewalInfo> {
        let info = self.record.renewal_info.as_ref()?;
        (certificate.renewal_id.as_ref() == Some(&info.renewal_id)).then_some(info)
    }

    /// Returns how long the next attempt must wait after the one that began at `attempted_at`.
    fn delay_after_attempt(&self, attempted_at: i64) -> i64 {
        if self.record.failures == 0 {
            // A success has a delay too: a CA that always advises to renew now must not get an order every second.
            return match self.certificate {
                Some(certificate) => (lifetime(certificate) / 5).min(MAX_DELAY_AFTER_SUCCESS),
                None => MINUTE,
            };
        }
        let earlier_failures = self.record.failures as usize - 1;
        let mut delay = RETRY_DELAYS[earlier_failures.min(RETRY_DELAYS.len() - 1)];
        // A short-lived certificate must get several attempts before it expires.
        if let Some(certificate) = self.certificate
            && attempted_at < certificate.not_after
        {
            delay = delay.min(lifetime(certificate) / 12);
        }
        if self.reloaded_at.is_some_and(|reloaded_at| reloaded_at > attempted_at) {
            delay = delay.min(MAX_RETRY_DELAY_AFTER_RELOAD);
        }
        delay.max(1)
    }
}

impl RateLimit {
    /// Counts a new order.
    pub fn record_order(&mut self, now: i64) {
        self.bucket_empty_at = self.bucket_empty_at.max(now).saturating_add(ORDER_INTERVAL);
    }

    /// Makes all vhosts wait after the CA has sent one of them a `Retry-After` of `seconds`.
    ///
    /// The wait is short if the error was about a rate limit of the CA. Such a limit may be on one domain alone, and
    /// the other vhosts must not wait for that.
    pub fn record_retry_after(&mut self, now: i64, seconds: i64, is_ca_rate_limit: bool) {
        let max_wait = if is_ca_rate_limit { MINUTE } else { HOUR };
        self.blocked_until = now + seconds.min(max_wait);
    }

    /// Returns the first time at which any vhost may make a new order.
    fn next_order_time(self) -> i64 {
        let bucket_has_room_at = self.bucket_empty_at.saturating_sub(MAX_ORDER_BURST * ORDER_INTERVAL);
        self.blocked_until.max(bucket_has_room_at)
    }
}

/// Returns true if a crash or an upgrade has interrupted an order that exists at the CA, and not too many times.
pub fn can_resume_at_once(record: &VhostRecord) -> bool {
    let Some(order) = &record.pending_order else { return false };
    // An order that has failed has the count `FAILED_ONCE`, which is above the limit too.
    order.url.is_some() && order.interruptions <= MAX_IMMEDIATE_RESUMPTIONS
}

/// Returns how long to wait before asking for renewal information again. `suggested_seconds` comes from the CA.
pub fn renewal_info_interval(suggested_seconds: Option<u64>, certificate: &Certificate) -> i64 {
    let interval = match suggested_seconds {
        Some(seconds) => seconds.min(MAX_RENEWAL_INFO_INTERVAL as u64) as i64,
        None => DEFAULT_RENEWAL_INFO_INTERVAL,
    };
    let min_interval = (lifetime(certificate) / 10).clamp(1, MINUTE);
    interval.max(min_interval)
}

/// Returns the window for a certificate on which the CA gives no advice. It is a twentieth of the lifetime long, and
/// ends when a third of the lifetime is left.
fn default_renewal_window(certificate: &Certificate) -> RenewalWindow {
    let lifetime = lifetime(certificate);
    let end = certificate.not_after - lifetime / 3;
    RenewalWindow { start: end - lifetime / 20, end }
}

/// Returns a fraction from 0 to below 1 that picks the moment within the renewal window. It comes from the
/// certificate's hash. So it is the same after a restart, and differs from server to server.
fn jitter(certificate: &Certificate) -> f64 {
    let random = u16::from_le_bytes([certificate.leaf_hash[0], certificate.leaf_hash[1]]);
    f64::from(random) / (f64::from(u16::MAX) + 1.0)
}

fn lifetime(certificate: &Certificate) -> i64 {
    certificate.not_after.saturating_sub(certificate.not_before).clamp(1, MAX_LIFETIME)
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use proptest::prelude::*;

    use super::*;

    const START: i64 = 1_800_000_000;
    const SIMULATED_DURATION: i64 = 5 * 365 * DAY;

    /// A simulated CA, and the operator's behaviour.
    struct Scenario<'a> {
        /// The lifetime of the certificates that the CA issues.
        lifetime: i64,
        /// The renewal window that the CA advises, as fractions of the lifetime.
        advised_window: Option<Range<f64>>,
        /// Whether an order at this time succeeds.
        is_ca_up: &'a dyn Fn(i64) -> bool,
        /// Whether the configuration is reloaded after every step.
        reloads: bool,
    }

    #[derive(Default)]
    struct History {
        attempt_times: Vec<i64>,
        issue_times: Vec<i64>,
        /// The seconds without a valid certificate, after the first one was issued.
        seconds_expired: i64,
    }

    impl Scenario<'_> {
        /// Returns a scenario in which every order succeeds, with no advice and no reloads.
        fn new(lifetime: i64) -> Self {
            Self { lifetime, advised_window: None, is_ca_up: &|_| true, reloads: false }
        }

        /// Follows the schedule of one vhost for five years.
        fn simulate(&self) -> History {
            let names = [ServerName::new("a.example")];
            let mut record = VhostRecord::default();
            let mut rate_limit = RateLimit::default();
            let mut certificate: Option<Certificate> = None;
            let mut history = History::default();
            let mut now = START;
            while now < START + SIMULATED_DURATION {
                let reloaded_at = self.reloads.then_some(now + 1);
                let schedule =
                    VhostSchedule { names: &names, certificate: certificate.as_ref(), record: &record, reloaded_at };
                let next = schedule.next_step(rate_limit);
                now = now.max(next.due_at);
                if next.step == Step::FetchRenewalInfo
                    && let Some(certificate) = &certificate
                {
                    record.renewal_info = Some(self.renewal_info(certificate, now));
                    continue;
                }

                rate_limit.record_order(now);
                history.attempt_times.push(now);
                record.names = names.to_vec();
                record.attempted_at = Some(now);
                record.failures += 1;
                if (self.is_ca_up)(now) {
                    if let Some(old) = &certificate {
                        history.seconds_expired += (now - old.not_after).max(0);
                    }
                    history.issue_times.push(now);
                    certificate = Some(self.issue(&names, now));
                    record.failures = 0;
                }
            }
            history
        }

        fn renewal_info(&self, certificate: &Certificate, now: i64) -> RenewalInfo {
            let time_at = |fraction: f64| certificate.not_before + (self.lifetime as f64 * fraction) as i64;
            let to_window =
                |fractions: &Range<f64>| RenewalWindow { start: time_at(fractions.start), end: time_at(fractions.end) };
            RenewalInfo {
                renewal_id: certificate.renewal_id.clone().unwrap(),
                window: self.advised_window.as_ref().map(to_window),
                ask_again_at: now + renewal_info_interval(None, certificate),
            }
        }

        fn issue(&self, names: &[ServerName], now: i64) -> Certificate {
            Certificate {
                names: names.to_vec(),
                not_before: now,
                not_after: now + self.lifetime,
                renewal_id: Some(now.to_string()),
                // This varies the jitter from one certificate to the next.
                leaf_hash: [(now % 251) as u8; 16],
                ..Default::default()
            }
        }
    }

    /// Returns the highest number of the sorted `times` that lie within any span of `duration` seconds.
    fn max_count_within(times: &[i64], duration: i64) -> usize {
        let count_from = |first: usize| times[first..].partition_point(|time| *time < times[first] + duration);
        (0..times.len()).map(count_from).max().unwrap_or(0)
    }

    /// Returns the time from each of `times` to the next.
    fn gaps(times: &[i64]) -> impl Iterator<Item = i64> {
        times.windows(2).map(|pair| pair[1] - pair[0])
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 40, ..crate::seeded_config() })]

        #[test]
        fn through_outages_nothing_lapses_and_no_limit_is_reached(
            lifetime in 160 * HOUR..90 * DAY,
            outage_interval in 3 * DAY..20 * DAY,
            reloads: bool,
        ) {
            // Each outage of the CA lasts for a day.
            let is_ca_up = |now: i64| now % outage_interval > DAY;
            let history = Scenario { is_ca_up: &is_ca_up, reloads, ..Scenario::new(lifetime) }.simulate();
            prop_assert_eq!(history.seconds_expired, 0);
            prop_assert!(max_count_within(&history.issue_times, 7 * DAY) <= 2);
            prop_assert!(max_count_within(&history.attempt_times, HOUR) <= 6);
            prop_assert!(gaps(&history.issue_times).all(|gap| gap >= lifetime * 6 / 10));
        }

        #[test]
        fn whatever_the_authority_advises_nothing_lapses_or_loops(
            lifetime in 160 * HOUR..90 * DAY,
            window_start in -2.0..3.0,
            window_length in -1.0..1.0,
        ) {
            let advised_window = Some(window_start..window_start + window_length);
            let history = Scenario { advised_window, ..Scenario::new(lifetime) }.simulate();
            prop_assert!(history.seconds_expired == 0 && max_count_within(&history.issue_times, 7 * DAY) <= 6);
        }
    }

    #[test]
    fn a_failing_name_keeps_its_certificate_until_the_others_need_a_new_one() {
        let names = ["a.test", "b.test", "c.test"].map(ServerName::new);
        let record = VhostRecord::default();
        let certificate =
            Certificate { names: names[1..].to_vec(), not_before: 0, not_after: 90 * DAY, ..Default::default() };
        let orders_subset = |configured_names, remaining_names, day| {
            let schedule = VhostSchedule {
                names: configured_names,
                certificate: Some(&certificate),
                record: &record,
                reloaded_at: None,
            };
            schedule.should_order_subset(remaining_names, day * DAY)
        };
        assert_eq!([10, 61, 76].map(|day| orders_subset(&names[1..], &names[1..2], day)), [false, false, true]);
        assert_eq!([10, 61, 76].map(|day| orders_subset(&names, &names[..2], day)), [false, false, true]);
        assert_eq!([10, 61].map(|day| orders_subset(&names, &names[1..], day)), [false, true]);
    }

    #[test]
    fn advice_is_followed() {
        let history = Scenario { advised_window: Some(0.2..0.3), ..Scenario::new(90 * DAY) }.simulate();
        assert!(gaps(&history.issue_times).all(|gap| (18 * DAY..=27 * DAY).contains(&gap)));
    }

    #[test]
    fn failures_are_followed_by_longer_and_longer_pauses() {
        let history = Scenario { is_ca_up: &|_| false, ..Scenario::new(90 * DAY) }.simulate();
        let delays: Vec<i64> = gaps(&history.attempt_times).take(5).collect();
        assert_eq!(delays, [MINUTE, 10 * MINUTE, 100 * MINUTE, DAY, DAY]);
    }

    #[test]
    fn a_thousand_new_vhosts_stay_within_the_limit_on_orders() {
        let record = VhostRecord::default();
        let new_vhost = VhostSchedule { names: &[], certificate: None, record: &record, reloaded_at: None };
        let mut rate_limit = RateLimit::default();
        let mut now = START;
        let mut order_times = Vec::new();
        for _ in 0..1000 {
            now = now.max(new_vhost.next_order_time(rate_limit));
            rate_limit.record_order(now);
            order_times.push(now);
        }
        assert!((280..=300).contains(&max_count_within(&order_times, 3 * HOUR)) && order_times[40] == START);
    }
}
