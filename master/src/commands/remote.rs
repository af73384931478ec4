//! `reload`, `upgrade`, `stop` and `status`: the calling side of the control socket.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use crate::config;
use crate::control::protocol::{Answer, CertificateStatus, ProcessStatus, Request, Status};
use crate::faults::Faults;

pub fn order(config: &Path, request: Request) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", ask(config, request)?.message)?)
}

pub fn status(config: &Path, as_json: bool) -> Result<()> {
    let status = ask(config, Request::Status)?.status.context("the server sent no status")?;
    let text = if as_json { serde_json::to_string_pretty(&status)? + "\n" } else { render(&status) };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// Waits for the outcome. The master bounds every step, so there is no timeout here.
fn ask(config: &Path, request: Request) -> Result<Answer> {
    let path = config::control_socket(config, &std::env::current_dir().unwrap_or_default())?.with_context(|| {
        format!("{config:?} has no control_socket; set one under [server.process] and send the master SIGHUP, or use signals")
    })?;
    let mut socket = UnixStream::connect(&path).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            anyhow!("cannot connect to {path:?}: {error}; run this as root, or as the user who started taberna")
        }
        _ => {
            anyhow!("cannot connect to {path:?}: {error}; taberna is not running, or control_socket has changed and it needs SIGHUP to follow")
        }
    })?;
    let mut line = String::new();
    let exchanged =
        socket.write_all(format!("{}\n", request.word()).as_bytes()).and_then(|()| socket.read_to_string(&mut line));
    let answer: Answer = exchanged
        .ok()
        .and_then(|_| serde_json::from_str(&line).ok())
        .context("the server hung up without an answer; see its error log")?;
    let mut faults = Faults::default();
    answer.faults.iter().for_each(|fault| faults.push(fault));
    faults.into_result()?;
    Ok(answer)
}

fn render(status: &Status) -> String {
    let or_dash = |text: Option<String>| text.filter(|text| !text.is_empty()).unwrap_or("-".into());
    let process = |process: &ProcessStatus| {
        [
            process.pid.to_string(),
            process.role.clone(),
            or_dash(process.tenant.clone()),
            process.generation.to_string(),
            process.state.clone(),
            process.connections.to_string(),
            or_dash(process.uid.map(|uid| uid.to_string())),
            process.version.clone(),
            or_dash(Some(process.sandbox.join(","))),
        ]
    };
    let headings = ["PID", "ROLE", "TENANT", "GENERATION", "STATE", "CONNECTIONS", "UID", "VERSION", "SANDBOX"];
    let certificate = |row: &CertificateStatus| {
        [
            row.vhost.clone(),
            or_dash(row.tenant.clone()),
            or_dash(Some(row.expires.clone())),
            or_dash(Some(row.source.clone())),
            or_dash(row.next_attempt.clone()),
        ]
    };
    let mut text = table(headings, status.processes.iter().map(process))
        + "\n"
        + &table(
            ["VHOST", "TENANT", "CERTIFICATE EXPIRES", "SOURCE", "NEXT ATTEMPT"],
            status.certificates.iter().map(certificate),
        );
    let errors = status.certificates.iter().filter_map(|row| Some((&row.vhost, row.error.as_ref()?)));
    text.extend(errors.map(|(vhost, error)| format!("\nlast error of {vhost}: {error}\n")));
    text.extend(status.faults.iter().map(|fault| format!("\nnot in service: {fault}\n")));
    text
}

fn table<const COLUMNS: usize>(headings: [&str; COLUMNS], rows: impl Iterator<Item = [String; COLUMNS]>) -> String {
    let rows: Vec<[String; COLUMNS]> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}
