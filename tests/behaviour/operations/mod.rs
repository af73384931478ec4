mod command_line;
mod inspection;
#[cfg(target_arch = "x86_64")]
#[path = "keepers.rs"]
mod keepers_as_root;
mod log_level;
mod metrics;
#[cfg(target_arch = "x86_64")]
#[path = "panics.rs"]
mod panics_as_root;
pub mod reload;
mod root_swaps;
#[path = "shortages.rs"]
mod shortages_as_root;
#[path = "stalls.rs"]
mod stalls_as_root;
mod start_up;
mod supervision;
mod systemd;
mod upgrade;

pub const HOME: &str = "<h1>home</h1>";
