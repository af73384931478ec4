//! A look at a site's files for what will not work as its owner expects. A confined worker takes it, so that the master
//! reads no served file. What it finds goes to the master as warnings.

mod loops;
pub mod needs;
mod policy;
mod walk;

use std::time::{Duration, Instant};

use taberna_ipc::message::{Level, ToMaster};
use taberna_ipc::settings::Vhost;

use self::walk::Survey;
use crate::files::offload::{self, IoMode};
use crate::files::refusals;
use crate::files::root::Root;
use crate::http::site::Site;

const TIME_AT_START_UP: Duration = Duration::from_millis(500);
/// The master lets few lines through, and others may matter more.
const MAX_WARNINGS_AT_START_UP: usize = 20;
/// A look that is this much late is stuck on its file system.
const LATENESS: Duration = Duration::from_secs(1);
/// So that a warning fits one message.
const MAX_TEXT: usize = 6 * 1024;

struct Warning {
    text: String,
    /// Lines of configuration that mend it.
    cure: Option<String>,
    /// Otherwise it is only advice, which `check` alone gives.
    is_breakage: bool,
}

pub async fn for_check(sites: &[Site], time: Duration, tell: fn(&ToMaster)) {
    inspect(sites, time, |message, _| tell(&message)).await;
}

pub async fn for_start_up(sites: &[Site], tell: fn(&ToMaster) -> bool) {
    let mut count = 0;
    let report = |message, is_breakage| {
        if is_breakage && count < MAX_WARNINGS_AT_START_UP {
            count += usize::from(tell(&message));
        }
    };
    inspect(sites, TIME_AT_START_UP, report).await;
}

async fn inspect(sites: &[Site], time: Duration, mut report: impl FnMut(ToMaster, bool)) {
    let end = Instant::now() + time;
    for (index, site) in sites.iter().enumerate() {
        let (vhost, Some(root)) = (site.vhost, site.root) else { continue };
        let left = end.saturating_duration_since(Instant::now());
        // Time that one site does not need goes to those after it.
        let deadline = Instant::now() + left / (sites.len() - index) as u32;
        let look = tokio::time::timeout(
            left + LATENESS,
            offload::run(root.read_queue(), move || Ok(examine(vhost, root, deadline))),
        )
        .await;
        let is_stuck = look.is_err() || Instant::now() > end + LATENESS;
        let mut warnings = look.ok().and_then(Result::ok).unwrap_or_default();
        if is_stuck {
            warnings
                .push(Warning::advice("there was no time to look at its files, or at those of later vhosts".into()));
        }
        for Warning { text, cure, is_breakage } in warnings {
            let fields = [("msg", Some(format!("vhost {}: {text}", vhost.names[0]))), ("cure", cure)];
            let field = |(key, value): (&str, Option<String>)| {
                value.map(|value| (key.to_owned(), value[..value.floor_char_boundary(MAX_TEXT)].to_owned()))
            };
            report(
                ToMaster::Log { level: Level::Warn, fields: fields.into_iter().filter_map(field).collect() },
                is_breakage,
            );
        }
        if is_stuck {
            return;
        }
    }
}

fn examine(vhost: &'static Vhost, root: &Root, deadline: Instant) -> Vec<Warning> {
    // That is a fault, which has been reported.
    if root.stat_unchecked(b"/").is_none() {
        return Vec::new();
    }
    let mut warnings: Vec<Warning> =
        missing_pages(vhost, root).chain(loops::find(vhost, root).map(Warning::breakage)).collect();
    for (name, key) in [("/_redirects", "redirects"), ("/_headers", "[[vhost.headers]]")] {
        if root.open_file(name.as_bytes(), IoMode::Wait).is_ok() {
            warnings.push(Warning::breakage(format!(
                "taberna does not read {name:?}, and serves it to anyone; write its rules as {key}, and delete it"
            )));
        }
    }
    let survey = Survey::of(vhost, root, deadline);
    if let Some((causes, cure)) = policy::objections(vhost, &survey.needs) {
        let text =
            format!("browsers will block parts of this site, because of its security headers: {}", causes.join("; "));
        warnings.push(Warning { cure: Some(cure), ..Warning::breakage(text) });
    }
    if let Some((path, reason)) = &survey.unservable {
        warnings.push(Warning::advice(format!("cannot serve {path:?}: {reason}")));
    }
    if let (Some((_, largest)), Some(folder)) = (&survey.largest_uncompressed, &vhost.root) {
        warnings.push(Warning::advice(format!(
            "{} sizeable text file(s), such as {largest:?}, have no sidecars and go out uncompressed; run: taberna compress {folder:?}",
            survey.uncompressed
        )));
    }
    if let Some(page) = &survey.long_page {
        warnings.push(Warning::advice(format!("only the first MiB of a page is looked at; try {page:?} in a browser")));
    }
    if survey.is_cut_short {
        warnings.push(Warning::advice(format!("there was time to look at only {} of its files", survey.files)));
    }
    warnings
}

fn missing_pages(vhost: &Vhost, root: &Root) -> impl Iterator<Item = Warning> {
    let error_pages = vhost.error_pages.iter().map(|(status, page)| (format!("page for status {status}"), page));
    vhost.fallback.iter().map(|page| ("fallback".to_owned(), page)).chain(error_pages).filter_map(|(role, page)| {
        let error = root.open_file(page.as_bytes(), IoMode::Wait).err()?;
        let reason = refusals::reason(&error).unwrap_or("it is missing; add the file, or correct the path".into());
        Some(Warning::breakage(format!("cannot serve its {role}, {page:?}: {reason}")))
    })
}

impl Warning {
    fn breakage(text: String) -> Self {
        Self { text, cure: None, is_breakage: true }
    }

    fn advice(text: String) -> Self {
        Self { text, cure: None, is_breakage: false }
    }
}
