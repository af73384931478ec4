//! A worker's open connections: their caps, their timeouts, and which of them makes room.

mod activity;
mod ledger;
mod table;
mod watchdog;

pub use self::activity::{Activity, InFlight, Phase};
pub use self::ledger::{ConnectionLimits, SharedCounts};
pub use self::table::{ConnectionPermit, ConnectionTable, ROOM_POLL, Transport};
pub use self::watchdog::{Watchdog, WatchdogEvent};
