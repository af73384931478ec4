//! Reopens the log files after a rotation, and passes the open files to the error log and to the children.
//!
//! During a reload there are two plans (two readings of the configuration): the active one and the prepared one. Each
//! has its own open log files. Opening or closing a file can block, so the background thread opens the files, and
//! closes those that the active plan no longer uses.

use super::{ActivePlan, JobResult, LogReopening};
use crate::children::Children;
use crate::faults::Faults;
use crate::ids::GroupId;
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};

impl ActivePlan {
    /// Begins to reopen the log files of both plans. If that is already in progress, it is repeated afterwards.
    pub fn reopen_logs(&mut self) {
        if self.log_reopening != LogReopening::Idle {
            self.log_reopening = LogReopening::InProgressAndQueued;
            return;
        }
        // A plan that is still being prepared may have opened its files before the rotation, and is not covered below.
        let is_preparing = self.preparing_listeners.is_some();
        self.log_reopening = if is_preparing { LogReopening::InProgressAndQueued } else { LogReopening::InProgress };

        let mut targets = Vec::new();
        if let Some(prepared) = &self.prepared {
            targets.extend(files::targets(&prepared.plan));
        }
        if let Some(plan) = &self.plan {
            targets.extend(files::targets(plan));
        }
        self.background_thread.submit(|| {
            let mut faults = Faults::default();
            let logs = files::reopen(targets, &mut faults);
            JobResult::LogsReopened { logs, faults }
        });
    }

    /// Puts the reopened files into use. For a log that could not be reopened, the old file stays in use.
    pub(super) fn on_logs_reopened(&mut self, reopened: LogFiles, faults: &Faults, children: &mut Children) {
        // These copies keep the replaced files open until the background thread closes them.
        let old_logs = self.logs.clone();
        let old_prepared_logs = self.prepared.as_ref().map(|prepared| prepared.logs.clone()).unwrap_or_default();
        replace_reopened_files(&mut self.logs, &reopened);
        if let Some(prepared) = &mut self.prepared {
            replace_reopened_files(&mut prepared.logs, &reopened);
        }
        self.distribute_logs(children);
        self.close_logs_in_background(old_logs);
        self.close_logs_in_background(old_prepared_logs);

        for error in faults.iter() {
            tracing::error!(error, "cannot reopen a log");
        }
        tracing::info!("reopened logs");

        let must_repeat = self.log_reopening == LogReopening::InProgressAndQueued;
        self.log_reopening = LogReopening::Idle;
        if must_repeat {
            self.reopen_logs();
        }
    }

    /// Returns the open log files from which a group of children takes its own: those of the prepared plan if the group
    /// was created from that plan, and otherwise those of the active plan.
    pub fn logs_for_group(&self, group: GroupId) -> &LogFiles {
        match &self.prepared {
            Some(prepared) if prepared.groups.contains(&group) => &prepared.logs,
            _ => &self.logs,
        }
    }

    /// Passes the current log files to the error log and to the children.
    pub(super) fn distribute_logs(&self, children: &mut Children) {
        let Some(plan) = &self.plan else { return };
        let error_log_file = plan.process.error_log.as_ref().and_then(|target| self.logs.get(target));
        error_log::redirect(error_log_file.cloned());
        children.distribute_logs(|group| self.logs_for_group(group));
    }

    /// Drops the files on the background thread, because closing a file can block on its file system.
    pub(super) fn close_logs_in_background(&self, logs: LogFiles) {
        self.background_thread.submit_without_result(move || drop(logs));
    }
}

fn replace_reopened_files(logs: &mut LogFiles, reopened: &LogFiles) {
    for (target, file) in logs {
        if let Some(new_file) = reopened.get(target) {
            file.clone_from(new_file);
        }
    }
}
