//! When to order, to try again and to renew. It is a function of the state and the time alone.

use taberna_ipc::certificate::Certificate;
use taberna_ipc::names::ServerName;

use super::record::{Pace, Record};

const MINUTE: i64 = 60;
const HOUR: i64 = 3600;
const DAY: i64 = 86_400;
/// As Let's Encrypt advises; the last repeats.
const BACK_OFF: [i64; 4] = [MINUTE, 10 * MINUTE, 100 * MINUTE, DAY];
/// After a reload, which may follow a mended DNS record. Let's Encrypt allows a name five failures an hour.
const HURRIED: i64 = 15 * MINUTE;
/// With these, no three hours have over 290 orders. Let's Encrypt allows 300.
const ORDER_INTERVAL: i64 = 45;
const BURST: i64 = 50;
/// An order that was cut short is taken up at once this often.
pub const QUICK_RESUMPTIONS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Order,
    AskRenewal,
}

/// One vhost's case.
#[derive(Clone, Copy)]
pub struct Case<'a> {
    pub names: &'a [ServerName],
    pub held: Option<&'a Certificate>,
    pub record: &'a Record,
    pub reloaded_at: Option<i64>,
}

impl Case<'_> {
    pub fn next(&self, pace: Pace) -> (i64, Step) {
        let order = self.next_order(pace);
        let advice = self.held.and_then(|held| {
            let id = held.renewal_id.as_ref()?;
            Some(
                self.record
                    .advice
                    .as_ref()
                    .filter(|advice| advice.certificate == *id)
                    .map_or(0, |advice| advice.ask_again_at),
            )
        });
        match advice.map(|at| at.max(pace.not_before)) {
            Some(at) if at < order => (at, Step::AskRenewal),
            _ => (order, Step::Order),
        }
    }

    pub fn next_order(&self, pace: Pace) -> i64 {
        let record = self.record;
        let is_same_wish = record.names == self.names;
        let was_cut_short = record
            .pending
            .as_ref()
            .is_some_and(|pending| pending.url.is_some() && pending.interruptions <= QUICK_RESUMPTIONS);
        if was_cut_short && is_same_wish {
            return record.not_before;
        }
        let allowed =
            record.attempted_at.map_or(0, |at| at.saturating_add(if is_same_wish { self.pause(at) } else { 0 }));
        let paced = pace.not_before.max(pace.paid_until.saturating_sub(BURST * ORDER_INTERVAL));
        self.due_for(self.names).max(allowed).max(record.not_before).max(paced)
    }

    /// When a certificate for `names` is needed.
    pub fn due_for(&self, names: &[ServerName]) -> i64 {
        let Some(held) = self.held.filter(|held| names.iter().all(|name| held.names.contains(name))) else { return 0 };
        let usual = held.not_after - lifetime(held) / 3;
        let advice = self.record.advice.as_ref().filter(|advice| held.renewal_id.as_ref() == Some(&advice.certificate));
        let (start, end) = advice.and_then(|advice| advice.window).unwrap_or((usual - lifetime(held) / 20, usual));
        // The same for as long as the certificate is, and another on every other server.
        let jitter = f64::from(u16::from_le_bytes([held.key_id[0], held.key_id[1]])) / 65_536.0;
        let chosen = start.saturating_add((end.saturating_sub(start).max(0) as f64 * jitter) as i64);
        // However late the advice, there must be time for an order that is slow.
        let reserve = (lifetime(held) / 10).max((lifetime(held) / 3).min(10 * MINUTE));
        chosen.min(held.not_after - reserve)
    }

    /// Whether to order for `rest` alone. A name keeps its certificate until only two more attempts fit in its life.
    pub fn may_settle_for(&self, rest: &[ServerName], now: i64) -> bool {
        let loses_a_name = self.held.is_some_and(|held| {
            now < held.not_after - lifetime(held) / 6
                && self.names.iter().any(|name| held.names.contains(name) && !rest.contains(name))
        });
        self.due_for(rest) <= now && !loses_a_name
    }

    /// After the attempt made at `attempted_at`.
    fn pause(&self, attempted_at: i64) -> i64 {
        let Some(earlier) = self.record.failures.checked_sub(1) else {
            // An authority that always says to renew now must not get an order a second.
            return self.held.map_or(MINUTE, |held| (lifetime(held) / 5).min(2 * DAY));
        };
        let usual = BACK_OFF[(earlier as usize).min(BACK_OFF.len() - 1)];
        let within_life =
            self.held.filter(|held| attempted_at < held.not_after).map_or(DAY, |held| lifetime(held) / 12);
        let hurried = if self.reloaded_at > Some(attempted_at) { HURRIED } else { DAY };
        usual.min(within_life).min(hurried).max(1)
    }
}

impl Pace {
    pub fn note_order(&mut self, now: i64) {
        self.paid_until = self.paid_until.max(now).saturating_add(ORDER_INTERVAL);
    }

    /// A rate limit may be on one domain alone, and the other vhosts must not wait for that.
    pub fn note_retry_after(&mut self, now: i64, seconds: i64, is_rate_limit: bool) {
        self.not_before = now + seconds.min(if is_rate_limit { MINUTE } else { HOUR });
    }
}

/// How soon to ask again when to renew.
pub fn advice_pause(suggested: Option<u64>, held: &Certificate) -> i64 {
    let least = (lifetime(held) / 10).clamp(1, MINUTE);
    suggested.map_or(6 * HOUR, |seconds| seconds.min(DAY as u64) as i64).max(least)
}

fn lifetime(certificate: &Certificate) -> i64 {
    certificate.not_after.saturating_sub(certificate.not_before).clamp(1, 400 * DAY)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::record::Advice;
    use super::*;

    const START: i64 = 1_800_000_000;

    struct History {
        attempts: Vec<i64>,
        issued: Vec<i64>,
        /// Seconds without a valid certificate, after the first.
        lapse: i64,
    }

    /// Five years. `window` is what the authority advises, as parts of the lifetime.
    fn simulate(life: i64, window: Option<(f64, f64)>, is_up: impl Fn(i64) -> bool, reloads: bool) -> History {
        let names = [ServerName::new("a.example")];
        let (mut record, mut pace, mut held) = (Record::default(), Pace::default(), None::<Certificate>);
        let (mut history, mut now) = (History { attempts: Vec::new(), issued: Vec::new(), lapse: 0 }, START);
        while now < START + 5 * 365 * DAY {
            let case =
                Case { names: &names, held: held.as_ref(), record: &record, reloaded_at: reloads.then_some(now + 1) };
            let (at, step) = case.next(pace);
            now = now.max(at);
            if let (Step::AskRenewal, Some(held)) = (step, &held) {
                let at = |part: f64| held.not_before + (life as f64 * part) as i64;
                let (certificate, ask_again_at) = (held.renewal_id.clone().unwrap(), now + advice_pause(None, held));
                record.advice =
                    Some(Advice { certificate, window: window.map(|(start, end)| (at(start), at(end))), ask_again_at });
                continue;
            }
            pace.note_order(now);
            history.attempts.push(now);
            (record.names, record.attempted_at, record.failures) = (names.to_vec(), Some(now), record.failures + 1);
            if is_up(now) {
                history.lapse += held.as_ref().map_or(0, |old| (now - old.not_after).max(0));
                history.issued.push(now);
                let (renewal_id, key_id) = (Some(now.to_string()), [(now % 251) as u8; 16]);
                held = Some(Certificate {
                    names: names.to_vec(),
                    not_before: now,
                    not_after: now + life,
                    renewal_id,
                    key_id,
                    ..Default::default()
                });
                record.failures = 0;
            }
        }
        history
    }

    fn most_within(times: &[i64], span: i64) -> usize {
        (0..times.len())
            .map(|first| times[first..].partition_point(|time| *time < times[first] + span))
            .max()
            .unwrap_or(0)
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 40, ..crate::seeded() })]

        #[test]
        fn through_outages_nothing_lapses_and_no_limit_is_reached(life in 160 * HOUR..90 * DAY, period in 3 * DAY..20 * DAY, reloads: bool) {
            let history = simulate(life, None, |now| now % period > DAY, reloads);
            prop_assert_eq!(history.lapse, 0);
            prop_assert!(most_within(&history.issued, 7 * DAY) <= 2 && most_within(&history.attempts, HOUR) <= 6);
            prop_assert!(history.issued.windows(2).all(|pair| pair[1] - pair[0] >= life * 6 / 10));
        }

        #[test]
        fn whatever_the_authority_advises_nothing_lapses_or_loops(life in 160 * HOUR..90 * DAY, start in -2.0..3.0, length in -1.0..1.0) {
            let history = simulate(life, Some((start, start + length)), |_| true, false);
            prop_assert!(history.lapse == 0 && most_within(&history.issued, 7 * DAY) <= 6);
        }
    }

    #[test]
    fn a_failing_name_keeps_its_certificate_until_the_others_need_a_new_one() {
        let (names, record) = (["a.test", "b.test", "c.test"].map(ServerName::new), Record::default());
        let held = Certificate { names: names[1..].to_vec(), not_before: 0, not_after: 90 * DAY, ..Default::default() };
        let settles = |wanted, rest, day| {
            Case { names: wanted, held: Some(&held), record: &record, reloaded_at: None }
                .may_settle_for(rest, day * DAY)
        };
        assert_eq!([10, 61, 76].map(|day| settles(&names[1..], &names[1..2], day)), [false, false, true]);
        assert_eq!([10, 61, 76].map(|day| settles(&names, &names[..2], day)), [false, false, true]);
        assert_eq!([10, 61].map(|day| settles(&names, &names[1..], day)), [false, true]);
    }

    #[test]
    fn advice_is_followed() {
        let issued = simulate(90 * DAY, Some((0.2, 0.3)), |_| true, false).issued;
        assert!(issued.windows(2).all(|pair| (18 * DAY..=27 * DAY).contains(&(pair[1] - pair[0]))));
    }

    #[test]
    fn failures_are_followed_by_longer_and_longer_pauses() {
        let attempts = simulate(90 * DAY, None, |_| false, false).attempts;
        let pauses: Vec<i64> = attempts.windows(2).map(|pair| pair[1] - pair[0]).take(5).collect();
        assert_eq!(pauses, [MINUTE, 10 * MINUTE, 100 * MINUTE, DAY, DAY]);
    }

    #[test]
    fn a_thousand_new_vhosts_stay_within_the_limit_on_orders() {
        let (record, mut pace, mut now) = (Record::default(), Pace::default(), START);
        let order = |_| {
            now = now.max(Case { names: &[], held: None, record: &record, reloaded_at: None }.next_order(pace));
            pace.note_order(now);
            now
        };
        let times: Vec<i64> = (0..1000).map(order).collect();
        assert!((280..=300).contains(&most_within(&times, 3 * HOUR)) && times[40] == START);
    }
}
