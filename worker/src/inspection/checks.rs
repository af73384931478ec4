//! Runs all the checks of one site's inspection, and words the results as warnings for the operator.
//!
//! This waits for the disk, so it must run on a blocking thread.

use std::time::Instant;

use taberna_ipc::settings::Vhost;

use super::walk::{WalkReport, walk_site};
use super::{redirect_loops, security_headers};
use crate::files::offload::IoMode;
use crate::files::refusals;
use crate::files::root::Root;

/// Some hosting services read their rules from these files in the site itself. taberna does not.
const FOREIGN_RULE_FILES: [ForeignRuleFile; 2] = [
    ForeignRuleFile { path: "/_redirects", configuration_key: "redirects" },
    ForeignRuleFile { path: "/_headers", configuration_key: "[[vhost.headers]]" },
];

pub struct Warning {
    /// The text is shown after the vhost's name, so "it" and "its" can refer to the vhost.
    pub text: String,
    /// Lines of configuration that solve the problem.
    pub remedy: Option<String>,
    pub severity: Severity,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    /// A part of the site does not work. This is reported by `taberna check`, and also at start-up.
    Broken,
    /// This is reported only by `taberna check`.
    Advice,
}

struct ForeignRuleFile {
    path: &'static str,
    /// Where such rules belong in taberna's configuration.
    configuration_key: &'static str,
}

impl Warning {
    pub fn broken(text: String) -> Self {
        Self { text, remedy: None, severity: Severity::Broken }
    }

    pub fn advice(text: String) -> Self {
        Self { text, remedy: None, severity: Severity::Advice }
    }
}

/// Returns the warnings for one site. The walk through the site's files stops at `deadline`.
pub fn check_site(vhost: &'static Vhost, root: &Root, deadline: Instant) -> Vec<Warning> {
    let mut warnings = Vec::new();
    // The worker has already reported a document root that it cannot open.
    if root.stat_unconfined(b"/").is_none() {
        return warnings;
    }
    check_configured_pages(vhost, root, &mut warnings);
    for description in redirect_loops::describe_loops(vhost, root) {
        warnings.push(Warning::broken(description));
    }
    check_foreign_rule_files(root, &mut warnings);

    let report = walk_site(vhost, root, deadline);
    check_security_headers(vhost, &report, &mut warnings);
    add_advice(vhost, &report, &mut warnings);
    warnings
}

/// Checks that the fallback page and the error pages can be opened.
fn check_configured_pages(vhost: &Vhost, root: &Root, warnings: &mut Vec<Warning>) {
    let mut check_page = |purpose: &str, path: &str| {
        if let Err(error) = root.open_file(path.as_bytes(), IoMode::Wait) {
            let reason =
                refusals::describe(&error).unwrap_or("it is missing; add the file, or correct the path".into());
            warnings.push(Warning::broken(format!("cannot serve its {purpose}, {path:?}: {reason}")));
        }
    };
    if let Some(path) = &vhost.fallback {
        check_page("fallback", path);
    }
    for (status, path) in &vhost.error_pages {
        check_page(&format!("page for status {status}"), path);
    }
}

fn check_foreign_rule_files(root: &Root, warnings: &mut Vec<Warning>) {
    for ForeignRuleFile { path, configuration_key: key } in FOREIGN_RULE_FILES {
        if root.open_file(path.as_bytes(), IoMode::Wait).is_ok() {
            warnings.push(Warning::broken(format!(
                "taberna does not read {path:?}, and serves it to anyone; write its rules as {key}, and delete it"
            )));
        }
    }
}

fn check_security_headers(vhost: &Vhost, report: &WalkReport, warnings: &mut Vec<Warning>) {
    let Some(blocked) = security_headers::find_blocked_content(vhost, &report.requirements) else { return };
    let causes = blocked.causes.join("; ");
    warnings.push(Warning {
        text: format!("browsers will block parts of this site, because of its security headers: {causes}"),
        remedy: Some(blocked.remedy),
        severity: Severity::Broken,
    });
}

fn add_advice(vhost: &Vhost, report: &WalkReport, warnings: &mut Vec<Warning>) {
    if let Some(file) = &report.first_unservable_file {
        warnings.push(Warning::advice(format!("cannot serve {:?}: {}", file.path, file.reason)));
    }
    if let Some(largest) = &report.largest_uncompressed_file
        && let Some(document_root) = &vhost.root
    {
        warnings.push(Warning::advice(format!(
            "{} sizeable text file(s), such as {:?}, have no sidecars and go out uncompressed; \
             run: taberna compress {document_root:?}",
            report.uncompressed_file_count, largest.path
        )));
    }
    if let Some(page) = &report.first_partly_read_page {
        warnings.push(Warning::advice(format!("only the first MiB of a page is looked at; try {page:?} in a browser")));
    }
    if report.ran_out_of_time {
        warnings.push(Warning::advice(format!("there was time to look at only {} of its files", report.file_count)));
    } else if report.skipped_directories_or_names {
        warnings.push(Warning::advice(format!(
            "the site is so large that only {} of its files were looked at",
            report.file_count
        )));
    }
}
