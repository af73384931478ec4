//! A worker's open connections: the limits on their number, their timeouts, and eviction.
//!
//! To *evict* a connection is to close it so that a new one fits within the limit.
//!
//! A new connection gets a [`ConnectionPermit`] from the [`ConnectionTable`], and gives it to a [`Watchdog`]. The
//! connection's task then polls that watchdog whenever it runs. All of this happens on the worker's event loop thread.

mod activity;
pub mod close_log;
mod shared_counts;
mod table;
mod watchdog;

pub use self::activity::{ConnectionActivity, InFlightRequest, Phase};
pub use self::close_log::Transport;
pub use self::shared_counts::{ConnectionLimits, SharedCounts};
pub use self::table::{
    ADMISSION_RETRY_INTERVAL, CLIENT_LIMIT_REASON, CONNECTION_LIMIT_REASON, ConnectionPermit, ConnectionTable,
};
pub use self::watchdog::{Watchdog, WatchdogEvent};
