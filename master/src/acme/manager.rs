//! The thread that does what is due, one thing at a time, and what the master's loop sees of it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use taberna_ipc::certificate::Challenge;

use super::attempt::{Attempt, PACE_FILE, Vhost, now};
use super::record::Pace;
use super::schedule::{Case, Step};
use super::store::Store;
use super::wanted::AcmePlan;
use crate::certificates::{Issued, VhostKey};
use crate::loop_waker::LoopWaker;

/// After the state has failed us.
const PAUSE_AFTER_FAULT: i64 = 5;
/// The clock may be set, or the machine may sleep.
const LONGEST_SLEEP: i64 = 60;

#[derive(Clone)]
pub struct AcmeManager(Arc<(Mutex<Board>, Condvar, LoopWaker)>);

/// For `status` and the metrics.
#[derive(Clone, Default)]
pub struct OrderStatus {
    /// Seconds since 1970. None until its record has been read.
    pub next_attempt: Option<i64>,
    pub failures: u32,
    pub error: Option<String>,
}

#[derive(Default)]
struct Board {
    is_started: bool,
    /// A configuration that the thread has not seen yet.
    orders: Option<Option<AcmePlan>>,
    issued: Issued,
    has_news: bool,
    standings: BTreeMap<VhostKey, OrderStatus>,
    fault: Option<String>,
}

/// The thread's own.
#[derive(Default)]
struct Desk {
    store: Option<(Store, Pace)>,
    vhosts: BTreeMap<VhostKey, Vhost>,
    /// Those whose files have failed us, each with the error and when to try again.
    troubled: BTreeMap<VhostKey, (String, i64)>,
    reloaded_at: Option<i64>,
}

impl AcmeManager {
    /// It rings `bell` when there is [news](Self::news).
    pub fn new(bell: LoopWaker) -> Self {
        Self(Arc::new((Mutex::default(), Condvar::new(), bell)))
    }

    pub fn follow(&self, wanted: Option<AcmePlan>) {
        let mut board = self.board();
        if !board.is_started
            && let Some(wanted) = &wanted
        {
            (board.issued.challenges, board.has_news) = (wanted.challenges.clone(), true);
            let manager = self.clone();
            let started = std::thread::Builder::new().name("taberna-acme".into()).spawn(move || manager.work());
            board.is_started = started.is_ok();
            board.fault = started.err().map(|error| format!("cannot start ordering certificates: {error}; reload"));
        }
        board.orders = Some(wanted);
        self.0.1.notify_one();
    }

    /// All that workers are to have, if it has changed.
    pub fn news(&self) -> Option<Issued> {
        let mut board = self.board();
        std::mem::take(&mut board.has_news).then(|| board.issued.clone())
    }

    pub fn standings(&self) -> BTreeMap<VhostKey, OrderStatus> {
        self.board().standings.clone()
    }

    /// Why nothing is ordered.
    pub fn fault(&self) -> Option<String> {
        self.board().fault.clone()
    }

    fn work(&self) {
        let (mut desk, mut wanted, mut due) = (Desk::default(), None::<AcmePlan>, 0);
        loop {
            let pause = Duration::from_secs(i64::saturating_sub(due, now()).clamp(0, LONGEST_SLEEP) as u64);
            let waited = self.0.1.wait_timeout_while(self.board(), pause, |board| board.orders.is_none());
            let orders = waited.unwrap_or_else(PoisonError::into_inner).0.orders.take();
            if let Some(new) = orders {
                match wanted.as_ref().zip(new.as_ref()).filter(|(old, new)| old.folder == new.folder) {
                    Some((_, new)) => {
                        desk.vhosts.retain(|key, _| new.vhosts.contains_key(key));
                        desk.reloaded_at = Some(now());
                    }
                    None => desk = Desk::default(),
                }
                wanted = new;
                self.post(&desk, wanted.as_ref());
            }
            let turn = wanted.as_ref().map_or(Ok(i64::MAX), |wanted| self.take_a_turn(&mut desk, wanted));
            let fault = turn.as_ref().err().map(|error| format!("{error:#}"));
            if std::mem::replace(&mut self.board().fault, fault.clone()) != fault
                && let Some(error) = fault
            {
                tracing::error!(error, "cannot order certificates");
            }
            due = turn.unwrap_or(now() + PAUSE_AFTER_FAULT);
        }
    }

    /// Does the one thing that is due first, and says when to look again.
    fn take_a_turn(&self, desk: &mut Desk, wanted: &AcmePlan) -> Result<i64> {
        let (store, pace) = match &mut desk.store {
            Some(opened) => opened,
            none => {
                let store = Store::open(&wanted.folder)?;
                let pace = store.read(Path::new(PACE_FILE))?.unwrap_or_default();
                none.insert((store, pace))
            }
        };
        let next_of = |key: &VhostKey, names| {
            let known = desk.vhosts.get(key).map(|vhost| case(vhost, names, desk.reloaded_at).next(*pace));
            let at =
                known.map_or(i64::MIN, |(at, _)| at).max(desk.troubled.get(key).map_or(i64::MIN, |trouble| trouble.1));
            (at, known.map(|(_, step)| step))
        };
        // A vhost without a certificate goes before advice on one that has, and one that keeps failing after the others.
        let last_turn = |key| desk.vhosts.get(key).and_then(|vhost| vhost.record.attempted_at);
        let all = wanted.vhosts.iter().map(|(key, names)| (next_of(key, names), key));
        let Some(((at, step), key)) = all.min_by_key(|((at, step), key)| {
            ((*at).max(now()), step.map(|step| step == Step::AskRenewal), last_turn(*key))
        }) else {
            return Ok(i64::MAX);
        };
        if at > now() {
            return Ok(at);
        }

        let publish = |challenges: &[Challenge]| {
            let mut board = self.board();
            board.issued.challenges.retain(|(of, _)| of != key);
            board.issued.challenges.extend(challenges.iter().map(|challenge| (key.clone(), challenge.clone())));
            board.has_news = true;
            self.0.2.ring();
        };
        let mut vhost = desk.vhosts.remove(key).unwrap_or_default();
        let mut attempt = Attempt { wanted, store, pace, key, vhost: &mut vhost, publish: &publish };
        let outcome = match step {
            None => attempt.load(),
            Some(Step::AskRenewal) => attempt.ask_renewal(),
            Some(Step::Order) => attempt.order(),
        };
        if step.is_some() || outcome.is_ok() {
            desk.vhosts.insert(key.clone(), vhost);
        }
        match outcome.map_err(|error| format!("{error:#}; see that taberna can write to server.acme.state_dir")) {
            Ok(()) => _ = desk.troubled.remove(key),
            Err(error) => {
                if desk
                    .troubled
                    .insert(key.clone(), (error.clone(), now() + PAUSE_AFTER_FAULT))
                    .is_none_or(|before| before.0 != error)
                {
                    tracing::error!(vhost = key.1.as_str(), error, "cannot order a certificate");
                }
            }
        }
        // Thousands of records are read one after another, and posted once.
        if step.is_some()
            || wanted.vhosts.keys().all(|key| desk.vhosts.contains_key(key) || desk.troubled.contains_key(key))
        {
            self.post(desk, Some(wanted));
        }
        Ok(0)
    }

    fn post(&self, desk: &Desk, wanted: Option<&AcmePlan>) {
        let pace = desk.store.as_ref().map(|(_, pace)| *pace).unwrap_or_default();
        let standing = |(key, names): (&VhostKey, &Vec<_>)| {
            let (vhost, trouble) = (desk.vhosts.get(key), desk.troubled.get(key));
            // Trouble with other names than it has now is over.
            let record = vhost.map(|vhost| &vhost.record).filter(|record| record.names == *names);
            let standing = OrderStatus {
                next_attempt: vhost.map(|vhost| case(vhost, names, desk.reloaded_at).next_order(pace).max(now())),
                failures: record.map_or(0, |record| record.failures),
                error: trouble.map(|trouble| trouble.0.clone()).or_else(|| record?.error.clone()),
            };
            (key.clone(), standing)
        };
        let mut board = self.board();
        board.standings = wanted.iter().flat_map(|wanted| &wanted.vhosts).map(standing).collect();
        board.issued.identities =
            desk.vhosts.iter().filter_map(|(key, vhost)| Some((key.clone(), vhost.held.clone()?))).collect();
        board.has_news = true;
        self.0.2.ring();
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn case<'a>(vhost: &'a Vhost, names: &'a [taberna_ipc::names::ServerName], reloaded_at: Option<i64>) -> Case<'a> {
    Case { names, held: vhost.held.as_ref().map(|held| &*held.certificate), record: &vhost.record, reloaded_at }
}
