//! Inspects each site's files for things that will not work as the site's owner expects.
//!
//! A sandboxed worker does this, so that the master never reads a served file. The results go to the master as
//! warnings. The inspection runs for `taberna check`, and in a shorter form when the server starts.

mod checks;
pub mod page_scan;
mod redirect_loops;
mod requirement;
mod security_headers;
mod walk;

use std::time::{Duration, Instant};

use taberna_ipc::message::{Level, ToMaster};
use taberna_ipc::settings::Vhost;

use self::checks::{Severity, Warning, check_site};
use crate::files::offload;
use crate::http::site::Site;

/// At start-up, the inspection of all sites together may take this long, plus up to [`MAX_OVERRUN`].
const START_UP_TIMEOUT: Duration = Duration::from_millis(500);
/// The master limits the rate of a worker's log lines, and other lines may matter more than these.
const MAX_WARNINGS_AT_START_UP: usize = 20;
/// An inspection that overruns its time by this much is assumed to be stuck on its file system.
const MAX_OVERRUN: Duration = Duration::from_secs(1);
/// Each field of a warning is truncated to this many bytes, so that the warning fits in one message to the master.
const MAX_FIELD_LENGTH: usize = 6 * 1024;

/// Inspects the sites for `taberna check`, and sends all warnings.
pub async fn run_for_check(sites: &[Site], timeout: Duration, send_to_master: fn(&ToMaster)) {
    inspect_sites(sites, timeout, |message, _| send_to_master(&message)).await;
}

/// Inspects the sites briefly, and sends only the first few warnings about things that are broken.
///
/// `send_to_master` returns whether the message was sent.
pub async fn run_at_start_up(sites: &[Site], send_to_master: fn(&ToMaster) -> bool) {
    let mut warnings_sent = 0;
    let report = |message, severity| {
        if severity != Severity::Broken || warnings_sent >= MAX_WARNINGS_AT_START_UP {
            return;
        }
        if send_to_master(&message) {
            warnings_sent += 1;
        }
    };
    inspect_sites(sites, START_UP_TIMEOUT, report).await;
}

/// Inspects one site after another on a blocking thread, and calls `report` for each warning.
async fn inspect_sites(sites: &[Site], timeout: Duration, mut report: impl FnMut(ToMaster, Severity)) {
    let overall_deadline = Instant::now() + timeout;
    for (index, site) in sites.iter().enumerate() {
        let Some(root) = site.root else { continue };
        let vhost = site.vhost;
        // Each site gets an equal part of the time that is left. So time that one site does not need goes to later
        // ones.
        let time_left = overall_deadline.saturating_duration_since(Instant::now());
        let sites_left = (sites.len() - index) as u32;
        let site_deadline = Instant::now() + time_left / sites_left;

        let job = move || Ok(check_site(vhost, root, site_deadline));
        let result = tokio::time::timeout(time_left + MAX_OVERRUN, offload::run(root.read_queue(), job)).await;
        let is_stuck = result.is_err() || Instant::now() > overall_deadline + MAX_OVERRUN;
        let mut warnings = match result {
            Ok(Ok(warnings)) => warnings,
            Ok(Err(error)) => {
                taberna_ipc::debug!(%error, "cannot inspect a site");
                Vec::new()
            }
            Err(_timed_out) => Vec::new(),
        };
        if is_stuck {
            let text = "there was no time to look at its files, or at those of later vhosts";
            warnings.push(Warning::advice(text.into()));
        }
        for warning in warnings {
            report(to_log_message(vhost, &warning), warning.severity);
        }
        if is_stuck {
            return;
        }
    }
}

fn to_log_message(vhost: &Vhost, warning: &Warning) -> ToMaster {
    let field = |key: &str, value: &str| {
        let length = value.floor_char_boundary(MAX_FIELD_LENGTH);
        (key.to_owned(), value[..length].to_owned())
    };
    let mut fields = vec![field("msg", &format!("vhost {}: {}", vhost.names[0], warning.text))];
    if let Some(remedy) = &warning.remedy {
        // `taberna check` looks for this key.
        fields.push(field("cure", remedy));
    }
    ToMaster::Log { level: Level::Warn, fields }
}
