//! Parses the command line, and runs the command that it names.
//!
//! The master starts this same executable for each of its children, and to probe a new binary before an upgrade. Those
//! two uses are recognized here by their first argument, and `--help` does not list them.
//!
//! clap turns the doc comments on `Cli`, `ConfigOption` and `Command` into the text of `--help`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueHint};

use crate::commands::remote::StatusFormat;
use crate::commands::{check, compress, delta, init, probe, remote};
use crate::control::protocol::Request;
use crate::daemon;
use crate::faults::Faults;
use crate::source::serve::ServeOptions;
use crate::source::{ConfigOrigin, ConfigSource};
use crate::spawning::CHILD_ARGUMENT;
use crate::upgrade::probe::PROBE_ARGUMENT;

const DEFAULT_CONFIG_FILE: &str = "taberna.toml";

/// A static file server: TLS 1.3, and HTTP/3, HTTP/2 and HTTP/1.1 on one port, from sandboxed workers.
///
/// Without a command it serves the configuration, in the foreground.
#[derive(Parser)]
#[command(name = "taberna", version = crate::version::for_command_line())]
pub struct Cli {
    #[command(flatten)]
    config: ConfigOption,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Args)]
struct ConfigOption {
    /// The configuration file [default: ./taberna.toml]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a folder, with no configuration
    Serve(ServeOptions),
    /// Write a configuration that puts a folder online, with a certificate from Let's Encrypt
    Init {
        #[command(flatten)]
        options: init::InitOptions,
        #[command(flatten)]
        config: ConfigOption,
    },
    /// Check everything that start-up checks, without binding a port
    Check(ConfigOption),
    /// Write .br, .zst and .gz sidecars for the compressible files in a folder
    Compress {
        /// The folder, with all that is under it
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
    /// Write the sidecars that send NEW as a delta to browsers that have OLD
    Delta {
        /// The version that returning visitors have
        old: PathBuf,
        /// The version that replaces it
        new: PathBuf,
        /// The URLs that OLD is a dictionary for, such as '/js/app.*.js'
        #[arg(long = "match", value_name = "PATTERN")]
        pattern: String,
    },
    /// Have the running server re-read its configuration and certificates, and reopen its logs
    Reload(ConfigOption),
    /// Have the running server replace itself with the binary now at its path
    Upgrade(ConfigOption),
    /// Stop the running server, once its requests in flight have finished
    Stop(ConfigOption),
    /// Show the running server's processes and certificates
    Status {
        #[command(flatten)]
        config: ConfigOption,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print a completion script
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}

/// Runs the program, and returns its exit status. After a failure, each fault is printed on standard error.
pub fn run() -> ExitCode {
    let result = match std::env::args_os().nth(1) {
        Some(first_argument) if first_argument == CHILD_ARGUMENT => return taberna_worker::run_child(),
        Some(first_argument) if first_argument == PROBE_ARGUMENT => probe::run(),
        _ => Cli::parse_from(convert_single_dash_options(std::env::args_os())).run(),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    // It is no failure if the reader of the output has seen enough, as in `taberna status | head -1`.
    let is_broken_pipe =
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    if is_broken_pipe {
        return ExitCode::SUCCESS;
    }
    for fault in Faults::from(error).iter() {
        // If standard error cannot be written, there is nowhere left to report that.
        _ = writeln!(io::stderr(), "taberna: {fault}");
    }
    ExitCode::FAILURE
}

impl Cli {
    fn run(self) -> Result<()> {
        crate::sys::set_signal_dispositions();
        // `--config` may come before the command or after it. If it is in both places, the later one wins.
        let path_before_command = self.config.config;
        let given_path = |after_command: ConfigOption| after_command.config.or(path_before_command.clone());

        let Some(command) = self.command else { return daemon::run(|| file_source(path_before_command)) };
        match command {
            Command::Serve(_) | Command::Compress { .. } | Command::Delta { .. } if path_before_command.is_some() => {
                let message = "this command reads no configuration; drop --config";
                Self::command().error(clap::error::ErrorKind::ArgumentConflict, message).exit()
            }
            Command::Serve(options) => {
                daemon::run(|| ConfigSource::new(ConfigOrigin::Serve(options.with_explicit_listen_address())))
            }
            Command::Init { options, config } => {
                let path = given_path(config).unwrap_or(DEFAULT_CONFIG_FILE.into());
                init::run(options, &path)
            }
            Command::Check(config) => check::run(&file_source(given_path(config))?),
            Command::Compress { dir } => compress::run(&dir),
            Command::Delta { old, new, pattern } => delta::run(&old, &new, &pattern),
            Command::Reload(config) => remote::run(&config_path(given_path(config))?, Request::Reload),
            Command::Upgrade(config) => remote::run(&config_path(given_path(config))?, Request::Upgrade),
            Command::Stop(config) => remote::run(&config_path(given_path(config))?, Request::Stop),
            Command::Status { config, json } => {
                let format = if json { StatusFormat::Json } else { StatusFormat::Tables };
                remote::print_status(&config_path(given_path(config))?, format)
            }
            Command::Completions { shell } => print_completion_script(shell),
        }
    }
}

fn print_completion_script(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics if a write fails, so it writes to memory first.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "taberna", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn file_source(given_path: Option<PathBuf>) -> Result<ConfigSource> {
    ConfigSource::new(ConfigOrigin::File(config_path(given_path)?))
}

/// Returns the path that `--config` gave. Without that option it returns the default path, if the file exists.
fn config_path(given_path: Option<PathBuf>) -> Result<PathBuf> {
    if let Some(path) = given_path {
        return Ok(path);
    }
    ensure!(
        Path::new(DEFAULT_CONFIG_FILE).exists(),
        "there is no ./{DEFAULT_CONFIG_FILE}; name a configuration with --config FILE, or serve a folder without one: taberna serve DIR"
    );
    Ok(DEFAULT_CONFIG_FILE.into())
}

/// Turns `-config`, `-version` and `-help` into their forms with two dashes. Arguments after `--` are left alone.
///
/// Go programs spell long options with one dash. Systemd units that were written for taberna's predecessor, a server
/// in Go, do so too.
fn convert_single_dash_options(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut converted = Vec::new();
    let mut have_options_ended = false;
    for argument in arguments {
        if argument == "--" {
            have_options_ended = true;
        }
        // An option may have its value attached, as in `-config=FILE`.
        let option_name = argument.as_encoded_bytes().split(|&byte| byte == b'=').next().unwrap_or_default();
        if !have_options_ended && matches!(option_name, b"-config" | b"-version" | b"-help") {
            let mut with_two_dashes = OsString::from("-");
            with_two_dashes.push(argument);
            converted.push(with_two_dashes);
        } else {
            converted.push(argument);
        }
    }
    converted
}
