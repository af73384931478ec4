//! The command line.

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueHint};

use crate::commands::{check, compress, delta, init, probe, remote};
use crate::control::protocol::Request;
use crate::daemon;
use crate::faults::Faults;
use crate::source::serve::ServeOptions;
use crate::source::{ConfigOrigin, ConfigSource};
use crate::spawning::CHILD_ARGUMENT;
use crate::upgrade::probe::PROBE_ARGUMENT;

const DEFAULT_CONFIG: &str = "taberna.toml";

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

pub fn run() -> ExitCode {
    let outcome = match std::env::args_os().nth(1) {
        Some(first) if first == CHILD_ARGUMENT => return taberna_worker::run_child(),
        Some(first) if first == PROBE_ARGUMENT => probe::run(),
        _ => Cli::parse_from(with_double_dashes(std::env::args_os())).run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // As after `taberna status | head -1`.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    for fault in Faults::from(error).iter() {
        _ = writeln!(std::io::stderr(), "taberna: {fault}");
    }
    ExitCode::FAILURE
}

impl Cli {
    fn run(self) -> Result<()> {
        crate::sys::settle_dispositions();
        let Self { config: outer, command } = self;
        let file = |inner: ConfigOption| inner.config.or(outer.config.clone());
        match command {
            None => daemon::run(|| source(outer.config)),
            Some(Command::Serve(_) | Command::Compress { .. } | Command::Delta { .. }) if outer.config.is_some() => {
                Self::command()
                    .error(
                        clap::error::ErrorKind::ArgumentConflict,
                        "this command reads no configuration; drop --config",
                    )
                    .exit()
            }
            Some(Command::Serve(options)) => daemon::run(|| ConfigSource::new(ConfigOrigin::Serve(options.settled()))),
            Some(Command::Init { options, config }) => {
                init::run(options, &file(config).unwrap_or(DEFAULT_CONFIG.into()))
            }
            Some(Command::Check(config)) => check::run(&source(file(config))?),
            Some(Command::Compress { dir }) => compress::run(&dir),
            Some(Command::Delta { old, new, pattern }) => delta::run(&old, &new, &pattern),
            Some(Command::Reload(config)) => remote::order(&config_path(file(config))?, Request::Reload),
            Some(Command::Upgrade(config)) => remote::order(&config_path(file(config))?, Request::Upgrade),
            Some(Command::Stop(config)) => remote::order(&config_path(file(config))?, Request::Stop),
            Some(Command::Status { config, json }) => remote::status(&config_path(file(config))?, json),
            Some(Command::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "taberna", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}

fn source(given: Option<PathBuf>) -> Result<ConfigSource> {
    ConfigSource::new(ConfigOrigin::File(config_path(given)?))
}

fn config_path(given: Option<PathBuf>) -> Result<PathBuf> {
    ensure!(
        given.is_some() || Path::new(DEFAULT_CONFIG).exists(),
        "there is no ./{DEFAULT_CONFIG}; name a configuration with --config FILE, or serve a folder without one: taberna serve DIR"
    );
    Ok(given.unwrap_or(DEFAULT_CONFIG.into()))
}

/// Go programs spell long options with one dash, and units written for the Go server do so.
fn with_double_dashes(arguments: impl Iterator<Item = OsString>) -> impl Iterator<Item = OsString> {
    arguments.scan(false, |options_ended, argument| {
        *options_ended |= argument == "--";
        let name = argument.as_encoded_bytes().split(|&byte| byte == b'=').next().unwrap_or_default();
        let is_go_style = !*options_ended && matches!(name, b"-config" | b"-version" | b"-help");
        Some(if is_go_style { ["-".into(), argument].into_iter().collect::<OsString>() } else { argument })
    })
}
