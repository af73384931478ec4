//! Tenants. All of this needs root.

pub mod isolation;
mod lifecycle;
mod neighbours;
mod routing;

use taberna_tests::{Setup, tools};

pub const BLUE_UID: u32 = 61_101;
pub const RED_UID: u32 = 61_102;

/// `localhost` without a tenant, `blue.test` and `red.test`.
pub fn two_tenants(red_lines: &str) -> Setup {
    tools::require_root();
    let mut setup = Setup::new().with("process.workers", 1);
    setup.add_tenant("blue", BLUE_UID, "workers = 2");
    setup.add_tenant("red", RED_UID, red_lines);
    setup
}
