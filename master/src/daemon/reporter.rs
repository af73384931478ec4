//! Turns the reports of the rollout state machine into error log lines, notifications to systemd, and metrics.
//!
//! A *fault* is one problem that is reported to the operator. Each fault gets a log line of its own.

use std::time::{Duration, Instant};

use taberna_ipc::report::Counter;

use super::systemd::SystemdNotifier;
use crate::active_plan::ActivePlan;
use crate::faults::Faults;
use crate::ids::{Generation, PoolId};
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::{ChildExit, ReloadReason, Report};
use crate::source::{self, ConfigOrigin};

/// The shortest time between two warnings about error log lines that were dropped.
const DROPPED_LINES_WARNING_INTERVAL: Duration = Duration::from_secs(10);
const PARTLY_INACTIVE_MESSAGE: &str = "part of the configuration is not in service";

/// These bound how many faults of one report are logged.
const MAX_FAULTS_PER_FAILED_RELOAD: usize = 100;
const MAX_FAULTS_PER_CHILD_START: usize = 20;
const MAX_FAULTS_PER_CHILD_EXIT: usize = 1;
const ALL_FAULTS: usize = usize::MAX;

pub struct Reporter {
    pub metric_totals: MetricTotals,
    /// The version of the running binary.
    pub version: String,
    systemd: SystemdNotifier,
    is_stopping: bool,
    /// How many error log lines have been dropped since the last warning about that.
    unreported_dropped_lines: u64,
    last_dropped_lines_warning: Instant,
}

impl Reporter {
    pub fn new(version: String, metric_totals: MetricTotals, now: Instant) -> Self {
        Self {
            metric_totals,
            version,
            systemd: SystemdNotifier::new(now),
            is_stopping: false,
            unreported_dropped_lines: 0,
            last_dropped_lines_warning: now,
        }
    }

    pub fn report(&mut self, report: Report, active_plan: &ActivePlan) {
        match report {
            Report::Reloading => self.systemd.notify_reloading(),
            Report::Completed { reason, generation, faults } => {
                self.report_completed(reason, generation, &faults, active_plan);
            }
            Report::Failed { message, faults } => {
                log_faults(message, &faults, MAX_FAULTS_PER_FAILED_RELOAD);
                self.metric_totals.failed_reloads += 1;
                // The old children serve on, so systemd must learn that the reload is over.
                self.notify_ready(&faults);
            }
            Report::PoolReplaced(pool) => tracing::info!(role = pool.role(), tenant = pool.tenant(), "replaced"),
            Report::ServingAgain(pool) => tracing::info!(role = pool.role(), tenant = pool.tenant(), "serving again"),
            Report::ReplacementFailed(faults) => {
                log_faults("cannot replace the workers; the old ones go on", &faults, ALL_FAULTS);
            }
            Report::ChildStartFaults(faults) => {
                log_faults(PARTLY_INACTIVE_MESSAGE, &faults, MAX_FAULTS_PER_CHILD_START)
            }
            Report::UnexpectedExit { pool, exit, will_be_respawned } => {
                log_unexpected_exit(&pool, &exit);
                if will_be_respawned {
                    self.metric_totals.restarts += 1;
                }
            }
            Report::Stopping { was_requested } => {
                if was_requested {
                    tracing::info!("stopping");
                }
                self.is_stopping = true;
                self.systemd.notify_stopping();
            }
        }
    }

    /// Returns the longest time that may pass between two calls of [`Self::tick`], which pings systemd's watchdog.
    pub fn max_tick_interval(&self) -> Duration {
        self.systemd.watchdog_ping_interval.unwrap_or(Duration::MAX)
    }

    /// Pings systemd's watchdog, and counts and reports the lines that the error log has dropped.
    pub fn tick(&mut self, now: Instant) {
        self.systemd.ping_watchdog_if_due(now);

        let newly_dropped_lines = error_log::take_dropped_count();
        self.metric_totals.add_event(Counter::LogLineDropped, newly_dropped_lines);
        self.unreported_dropped_lines += newly_dropped_lines;
        if self.unreported_dropped_lines > 0 && now > self.last_dropped_lines_warning + DROPPED_LINES_WARNING_INTERVAL {
            tracing::warn!(lines = self.unreported_dropped_lines, "dropped error log lines");
            self.unreported_dropped_lines = 0;
            self.last_dropped_lines_warning = now;
        }
    }

    fn report_completed(
        &mut self,
        reason: ReloadReason,
        generation: Generation,
        faults: &Faults,
        active_plan: &ActivePlan,
    ) {
        log_faults(PARTLY_INACTIVE_MESSAGE, faults, ALL_FAULTS);
        let summary = match reason {
            ReloadReason::Start => "ready",
            ReloadReason::Reload => "reloaded",
            ReloadReason::Upgrade => "upgraded",
        };
        tracing::info!(generation = generation.0, version = self.version, pid = std::process::id(), "{summary}");

        if reason == ReloadReason::Start {
            // `taberna serve` shows its user where the server can be reached.
            if let ConfigOrigin::Serve(options) = &active_plan.source.origin
                && let Some(plan) = &active_plan.plan
            {
                source::print_serve_urls(options, plan, &active_plan.listeners);
            }
        } else if faults.is_empty() {
            self.metric_totals.successful_reloads += 1;
        } else {
            self.metric_totals.failed_reloads += 1;
        }
        self.notify_ready(faults);

        // Reading the configuration has touched much memory and code that the master does not need while it is idle.
        crate::sys::trim_heap();
        taberna_worker::release_start_up_pages();
    }

    /// Sends `READY=1` to systemd, unless that would contradict an earlier `STOPPING=1`.
    fn notify_ready(&self, faults: &Faults) {
        if !self.is_stopping {
            self.systemd.notify_ready(faults);
        }
    }
}

fn log_unexpected_exit(pool: &PoolId, exit: &ChildExit) {
    let error = format!("it {}", exit.description);
    let role = if exit.is_keeper { "keeper" } else { pool.role() };
    tracing::error!(pid = exit.pid, role, tenant = pool.tenant(), error, "a child died");
    log_faults("its last words", &exit.faults, MAX_FAULTS_PER_CHILD_EXIT);
}

/// Writes one log line with this message for each of the first `max_faults` faults.
fn log_faults(message: &str, faults: &Faults, max_faults: usize) {
    for error in faults.iter().take(max_faults) {
        tracing::error!(error, "{message}");
    }
}
