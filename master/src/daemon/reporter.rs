//! Tells the error log, systemd and the metrics what the rollouts report.

use std::time::{Duration, Instant};

use taberna_ipc::report::Counter;

use super::notify::Notifier;
use crate::active_plan::ActivePlan;
use crate::faults::Faults;
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::{Cause, Report};
use crate::source::{self, ConfigOrigin};

const DROP_REPORT_INTERVAL: Duration = Duration::from_secs(10);
const NOT_IN_SERVICE: &str = "part of the configuration is not in service";

pub struct Reporter {
    pub totals: MetricTotals,
    pub version: String,
    notifier: Notifier,
    is_stopping: bool,
    dropped_lines: u64,
    drops_reported_at: Instant,
}

impl Reporter {
    pub fn new(version: String, totals: MetricTotals, now: Instant) -> Self {
        Self {
            totals,
            version,
            notifier: Notifier::new(now),
            is_stopping: false,
            dropped_lines: 0,
            drops_reported_at: now,
        }
    }

    pub fn report(&mut self, report: Report, active_plan: &ActivePlan) {
        match report {
            Report::Reloading => self.notifier.reloading(),
            Report::Done(cause, generation, faults) => {
                log_each(NOT_IN_SERVICE, &faults, usize::MAX);
                let summary = match cause {
                    Cause::Start => "ready",
                    Cause::Reload => "reloaded",
                    Cause::Upgrade => "upgraded",
                };
                tracing::info!(
                    generation = generation.0,
                    version = self.version,
                    pid = std::process::id(),
                    "{summary}"
                );
                match (cause, &active_plan.source.origin, &active_plan.plan) {
                    (Cause::Start, ConfigOrigin::Serve(options), Some(plan)) => {
                        source::announce(options, plan, &active_plan.listeners)
                    }
                    (Cause::Start, ..) => {}
                    _ if faults.is_empty() => self.totals.reloads += 1,
                    _ => self.totals.failed_reloads += 1,
                }
                self.notify_ready(&faults);
                crate::sys::trim_heap();
                taberna_worker::release_start_up_pages();
            }
            Report::Failed(message, faults) => {
                log_each(message, &faults, 100);
                self.totals.failed_reloads += 1;
                self.notify_ready(&faults);
            }
            Report::Replaced(pool) => tracing::info!(role = pool.role(), tenant = pool.tenant(), "replaced"),
            Report::ServingAgain(pool) => tracing::info!(role = pool.role(), tenant = pool.tenant(), "serving again"),
            Report::NotReplaced(faults) => {
                log_each("cannot replace the workers; the old ones go on", &faults, usize::MAX)
            }
            Report::NotInService(faults) => log_each(NOT_IN_SERVICE, &faults, 20),
            Report::Died { pool, death, is_replaced } => {
                let error = format!("it {}", death.how);
                let role = if death.is_keeper { "keeper" } else { pool.role() };
                tracing::error!(pid = death.pid, role, tenant = pool.tenant(), error, "a child died");
                log_each("its last words", &death.faults, 1);
                self.totals.restarts += u64::from(is_replaced);
            }
            Report::Stopping { was_asked } => {
                if was_asked {
                    tracing::info!("stopping");
                }
                self.is_stopping = true;
                self.notifier.stopping();
            }
        }
    }

    /// Between two ticks.
    pub fn longest_pause(&self) -> Duration {
        self.notifier.watchdog_interval.unwrap_or(Duration::MAX)
    }

    pub fn tick(&mut self, now: Instant) {
        self.notifier.tick(now);
        let dropped = error_log::take_dropped();
        self.totals.add_event(Counter::LogLineDropped, dropped);
        self.dropped_lines += dropped;
        if self.dropped_lines > 0 && now > self.drops_reported_at + DROP_REPORT_INTERVAL {
            tracing::warn!(lines = std::mem::take(&mut self.dropped_lines), "dropped error log lines");
            self.drops_reported_at = now;
        }
    }

    fn notify_ready(&self, faults: &Faults) {
        if !self.is_stopping {
            self.notifier.ready(faults);
        }
    }
}

fn log_each(message: &str, faults: &Faults, limit: usize) {
    for error in faults.iter().take(limit) {
        tracing::error!(error, "{message}");
    }
}
