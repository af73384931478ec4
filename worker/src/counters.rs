//! What this process has counted since its last report to the master.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::Duration;

use foldhash::fast::RandomState;
use taberna_ipc::message::ToMaster;
use taberna_ipc::report::{Counter, Protocol, RequestLabels, RequestTotals};
use taberna_ipc::settings::Vhost;

use crate::heartbeat;

/// So many fit one packet, whatever their names.
const TALLIES_PER_MESSAGE: usize = 32;

/// The site's index, the protocol and the status class.
type Key = (Option<usize>, Protocol, u8);

thread_local! {
    static EVENTS: [Cell<u64>; Counter::ALL.len()] = const { [const { Cell::new(0) }; Counter::ALL.len()] };
    static REQUESTS: RefCell<HashMap<Key, RequestTotals, RandomState>> = RefCell::default();
}

pub fn count(event: Counter) {
    add(event, 1);
}

pub fn add(event: Counter, amount: u64) {
    if amount > 0 {
        heartbeat::hasten();
    }
    EVENTS.with(|events| events[event as usize].update(|count| count + amount));
}

pub fn request(site: Option<usize>, protocol: Protocol, class: u8, bytes: u64, duration: Duration) {
    heartbeat::hasten();
    REQUESTS.with_borrow_mut(|requests| {
        requests.entry((site, protocol, class)).or_default().record(bytes, duration.as_micros() as u64)
    });
}

/// Sends the counts to the master. What the channel has no room for stays for next time.
pub fn report(vhosts: &[Vhost], tell: fn(&ToMaster) -> bool) {
    EVENTS.with(|events| {
        let counts: Vec<(Counter, u64)> =
            Counter::ALL.into_iter().zip(events.iter().map(Cell::get)).filter(|count| count.1 > 0).collect();
        if !counts.is_empty() && tell(&ToMaster::Events(counts)) {
            events.iter().for_each(|count| count.set(0));
        }
    });
    REQUESTS.with_borrow_mut(|requests| {
        let keys: Vec<Key> = requests.keys().copied().collect();
        for batch in keys.chunks(TALLIES_PER_MESSAGE) {
            let labelled = batch.iter().map(|key @ &(site, protocol, class)| {
                let vhost = site.map(|site| vhosts[site].names[0].to_string()).unwrap_or_default();
                (RequestLabels { vhost, protocol, class }, requests[key].clone())
            });
            if !tell(&ToMaster::Requests(labelled.collect())) {
                break;
            }
            batch.iter().for_each(|key| _ = requests.remove(key));
        }
    });
}
