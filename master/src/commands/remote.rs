//! `taberna reload`, `upgrade`, `stop` and `status`: the client side of the master's control socket.
//!
//! Each command reads the socket's path from the configuration file, sends one request, and waits for the answer.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

use crate::config;
use crate::control::protocol::{Answer, CertificateStatus, ProcessStatus, Request, Status};
use crate::faults::Faults;

const PROCESS_HEADINGS: [&str; 9] =
    ["PID", "ROLE", "TENANT", "GENERATION", "STATE", "CONNECTIONS", "UID", "VERSION", "SANDBOX"];
const CERTIFICATE_HEADINGS: [&str; 5] = ["VHOST", "TENANT", "CERTIFICATE EXPIRES", "SOURCE", "NEXT ATTEMPT"];

/// How `taberna status` prints its answer.
pub enum StatusFormat {
    Tables,
    Json,
}

/// Asks the running server to reload, upgrade or stop, and prints its answer once it has done so.
pub fn run(config_path: &Path, request: Request) -> Result<()> {
    let answer = send_request(config_path, request)?;
    Ok(writeln!(io::stdout(), "{}", answer.message)?)
}

pub fn print_status(config_path: &Path, format: StatusFormat) -> Result<()> {
    let answer = send_request(config_path, Request::Status)?;
    let status = answer.status.context("the server sent no status")?;
    let text = match format {
        StatusFormat::Tables => format_status(&status),
        StatusFormat::Json => serde_json::to_string_pretty(&status)? + "\n",
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Sends `request`, and waits for the answer. If the answer has faults, they are returned as the error.
///
/// There is no timeout here, because the master has one for every step of its work.
fn send_request(config_path: &Path, request: Request) -> Result<Answer> {
    let mut socket = connect(config_path)?;
    let answer = exchange(&mut socket, request).context("the server hung up without an answer; see its error log")?;
    let mut faults = Faults::default();
    for fault in &answer.faults {
        faults.push(fault);
    }
    faults.into_result()?;
    Ok(answer)
}

fn connect(config_path: &Path) -> Result<UnixStream> {
    // If the working directory has been deleted, absolute paths still work.
    let working_directory = std::env::current_dir().unwrap_or_default();
    let Some(socket_path) = config::control_socket_path(config_path, &working_directory)? else {
        bail!(
            "{config_path:?} has no control_socket; set one under [server.process] and send the master SIGHUP, or use signals"
        );
    };
    UnixStream::connect(&socket_path).map_err(|error| {
        let hint = match error.kind() {
            ErrorKind::PermissionDenied => "run this as root, or as the user who started taberna",
            _ => "taberna is not running, or control_socket has changed and it needs SIGHUP to follow",
        };
        anyhow!("cannot connect to {socket_path:?}: {error}; {hint}")
    })
}

/// Writes the request as one line, and reads JSON until the master closes the connection. Returns None if no complete
/// answer arrives. Only the server's error log can say why.
fn exchange(socket: &mut UnixStream, request: Request) -> Option<Answer> {
    socket.write_all(format!("{}\n", request.wire_name()).as_bytes()).ok()?;
    let mut json = String::new();
    socket.read_to_string(&mut json).ok()?;
    serde_json::from_str(&json).ok()
}

/// Formats the status as a table of processes and a table of certificates, followed by any errors.
fn format_status(status: &Status) -> String {
    let mut text = format_table(PROCESS_HEADINGS, status.processes.iter().map(process_row));
    text += "\n";
    text += &format_table(CERTIFICATE_HEADINGS, status.certificates.iter().map(certificate_row));
    for certificate in &status.certificates {
        if let Some(error) = &certificate.error {
            text += &format!("\nlast error of {}: {error}\n", certificate.vhost);
        }
    }
    for fault in &status.faults {
        text += &format!("\nnot in service: {fault}\n");
    }
    text
}

fn process_row(process: &ProcessStatus) -> [String; PROCESS_HEADINGS.len()] {
    let uid = process.uid.map(|uid| uid.to_string()).unwrap_or_default();
    [
        process.pid.to_string(),
        process.role.clone(),
        dash_if_empty(process.tenant.as_deref().unwrap_or_default()),
        process.generation.to_string(),
        process.state.clone(),
        process.connections.to_string(),
        dash_if_empty(&uid),
        process.version.clone(),
        dash_if_empty(&process.sandbox.join(",")),
    ]
}

fn certificate_row(certificate: &CertificateStatus) -> [String; CERTIFICATE_HEADINGS.len()] {
    [
        certificate.vhost.clone(),
        dash_if_empty(certificate.tenant.as_deref().unwrap_or_default()),
        dash_if_empty(&certificate.expires),
        dash_if_empty(&certificate.source),
        dash_if_empty(certificate.next_attempt.as_deref().unwrap_or_default()),
    ]
}

fn dash_if_empty(text: &str) -> String {
    if text.is_empty() { "-".to_owned() } else { text.to_owned() }
}

/// Formats a table whose columns are aligned to the left, with two spaces between them.
fn format_table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    body: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let mut rows = vec![headings.map(str::to_owned)];
    rows.extend(body);

    let mut column_widths = [0; COLUMNS];
    for row in &rows {
        for (column, cell) in row.iter().enumerate() {
            column_widths[column] = usize::max(column_widths[column], cell.chars().count());
        }
    }

    let mut table = String::new();
    for row in &rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(column_widths) {
            line += &format!("{cell:width$}  ");
        }
        table += line.trim_end();
        table += "\n";
    }
    table
}
