//! A worker's open connections: the limits on their number, their timeouts, and eviction.
//!
//! To *evict* a connection is to close it so that a new one fits within the limit.
//!
//! A new connection gets a [`ConnectionPermit`] from the [`ConnectionTable`], and gives it to a [`Watchdog`]. The
//! connection's task then polls that watchdog whenever it runs. All of this happens on the worker's event loop thread.

mod activity;
mod shared_counts;
mod table;
mod watchdog;

pub use self::activity::{ConnectionActivity, InFlightRequest, Phase};
pub use self::shared_counts::{ConnectionLimits, SharedCounts};
pub use self::table::{ADMISSION_RETRY_INTERVAL, ConnectionPermit, ConnectionTable, Transport};
pub use self::watchdog::{Watchdog, WatchdogEvent};
