//! Reads the children's messages, and handles their exits.
//!
//! This runs on the master's loop, and never blocks. A child may be hostile, so every loop over its messages is
//! bounded. The event `Misbehaved` asks the rollout state machine to have a child killed, and gives the reason.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use nix::unistd::Pid;

use super::{Children, MESSAGE_LOST_REASON};
use crate::children::messages::{self, MessageOutcome};
use crate::children::process::ChildKind;
use crate::ids::{ChildId, GroupId};
use crate::metrics::MetricTotals;
use crate::rollout::Event;
use crate::spawning::Exit;

/// The most messages that are read from one child in one turn of the master's loop, so that one child cannot
/// starve the others.
const MAX_MESSAGES_PER_TURN: usize = 64;
/// The most messages that are read from a child that has exited. It may have passed its channel to another process,
/// which could send for ever.
const MAX_MESSAGES_AFTER_EXIT: usize = 2000;

impl Children {
    /// Sends what is queued for a child, and reads what it has sent. Call it when `poll` reports the child's channel,
    /// or when a send has to be tried again.
    pub fn exchange_messages(&mut self, child: ChildId, totals: &mut MetricTotals) {
        if let Some(process) = self.processes.get_mut(&child)
            && process.flush().is_err()
        {
            self.events.push_back(Event::Misbehaved(child, MESSAGE_LOST_REASON));
        }
        self.receive_up_to(MAX_MESSAGES_PER_TURN, child, totals);
    }

    /// Returns the children that have asked for the metrics page since the last call. The caller must send it to them.
    pub fn take_metrics_requests(&mut self) -> BTreeSet<ChildId> {
        std::mem::take(&mut self.awaiting_metrics)
    }

    /// Removes a child that the caller has reaped, and reports its exit as an event. Returns false if `pid` is not in
    /// this table.
    pub fn handle_exit(&mut self, pid: Pid, exit: Exit, totals: &mut MetricTotals) -> bool {
        let Some((&child, _)) = self.processes.iter().find(|(_, process)| process.pid() == pid.as_raw()) else {
            return false;
        };
        // The child's last messages may explain why it exited.
        self.receive_up_to(MAX_MESSAGES_AFTER_EXIT, child, totals);
        if let Some(process) = self.processes.remove(&child) {
            self.events.push_back(Event::Exited(child, process.into_child_exit(exit)));
        }
        true
    }

    fn receive_up_to(&mut self, max_messages: usize, child: ChildId, totals: &mut MetricTotals) {
        for _ in 0..max_messages {
            let may_have_more = self.receive_one(child, totals);
            if !may_have_more {
                break;
            }
        }
    }

    /// Reads and handles one message. Returns false if there was none, or if the channel is now closed.
    fn receive_one(&mut self, child: ChildId, totals: &mut MetricTotals) -> bool {
        let Some(process) = self.processes.get_mut(&child) else { return false };
        let group_id = process.group;
        let Some(group) = self.groups.get_mut(&group_id) else { return false };
        let Some(channel) = &mut process.channel else { return false };
        let has_unsent_messages = channel.has_queued_packets();

        let message = match channel.receive() {
            Ok(message) => message,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) => {
                if error.kind() != ErrorKind::UnexpectedEof {
                    self.events.push_back(Event::Misbehaved(child, "it sent a malformed message"));
                }
                process.channel = None;
                return false;
            }
        };
        match messages::handle(message, child, process, group, totals) {
            MessageOutcome::Handled => {}
            MessageOutcome::Event(event) => self.events.push_back(event),
            MessageOutcome::MetricsRequested => {
                // No new page is made while the last one is still in the queue.
                if !has_unsent_messages {
                    self.awaiting_metrics.insert(child);
                }
            }
            MessageOutcome::LogsRequested => {
                self.awaiting_logs.insert(child);
            }
            MessageOutcome::PeerMisbehaved(peer_kind) => self.report_misbehaving_peer(group_id, peer_kind),
            MessageOutcome::Forbidden => {
                self.events.push_back(Event::Misbehaved(child, "it sent a message that it may not send"));
                process.channel = None;
                return false;
            }
        }
        true
    }

    /// Asks for the group's child of `peer_kind` to be killed: a worker that has sent its keeper a malformed message,
    /// or a keeper that has sent one to a worker.
    fn report_misbehaving_peer(&mut self, group_id: GroupId, peer_kind: ChildKind) {
        for (&child, process) in &self.processes {
            if process.group == group_id && process.kind == peer_kind {
                self.events.push_back(Event::Misbehaved(child, "it sent its keeper or its worker a malformed message"));
            }
        }
    }
}
