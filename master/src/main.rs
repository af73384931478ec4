//! The entry point of the `taberna` executable. The commands, the master and all its children start here.

fn main() -> std::process::ExitCode {
    taberna_master::cli::run()
}
