mod command_line;
mod inspection;
#[cfg(target_arch = "x86_64")]
#[path = "keepers.rs"]
mod keepers_as_root;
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

use std::os::unix::process::CommandExt;
use std::process::Command;

use taberna_tests::{Setup, tools};

pub const HOME: &str = "<h1>home</h1>";

/// Gives the folder to an ordinary user, and returns a command that runs a copy of the binary as that user.
pub fn without_root(setup: &mut Setup, arguments: &[&str]) -> Command {
    setup.install_program(&std::fs::read(tools::binary()).unwrap());
    let mut command = setup.taberna(arguments);
    if nix::unistd::geteuid().is_root() {
        tools::succeed(Command::new("chown").args(["-R", "61000:61000"]).arg(setup.path("")));
        command.uid(61_000).gid(61_000);
    }
    command
}
