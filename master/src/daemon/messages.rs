//! What children say. A child may be hostile: its identity comes from its channel, and a message that its role or
//! phase does not allow ends it.

use std::io::ErrorKind;
use std::time::Instant;

use taberna_ipc::message::{ToChild, ToMaster};

use super::Daemon;
use crate::logs::error_log;
use crate::plan::Unit;
use crate::supervisor::ChildId;

/// So that a talkative child cannot starve the others.
const MESSAGES_PER_TURN: usize = 64;
const MAX_FAULTS: usize = 1000;

impl Daemon {
    pub(super) fn exchange_messages(&mut self, child: ChildId) {
        if let Some(Err(error)) =
            self.processes.get_mut(&child).and_then(|process| Some(process.channel.as_mut()?.flush()))
        {
            self.note_send_error(child, &error);
        }
        _ = (0..MESSAGES_PER_TURN).all(|_| self.exchange_messages_once(child));
    }

    /// False if there was no message.
    pub(super) fn exchange_messages_once(&mut self, child: ChildId) -> bool {
        let Some(channel) = self.processes.get_mut(&child).and_then(|process| process.channel.as_mut()) else {
            return false;
        };
        let offence = match channel.receive() {
            Ok(message) => match self.accept(child, message) {
                Some(()) => return true,
                None => Some("it sent a message that it may not send"),
            },
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => None,
            Err(_) => Some("it sent a malformed message"),
        };
        offence.inspect(|offence| self.supervisor.kill(child, offence));
        self.processes.entry(child).and_modify(|process| process.channel = None);
        false
    }

    /// None if the child may not say this.
    fn accept(&mut self, child: ChildId, message: ToMaster) -> Option<()> {
        let (process, now) = (self.processes.get_mut(&child)?, Instant::now());
        let cohort = self.cohorts.get_mut(&process.cohort)?;
        let (unit, is_ready) = (&cohort.facts.unit, process.layers.is_some());
        match (message, is_ready, unit) {
            (ToMaster::Fault(fault), ..) if process.faults.len() < MAX_FAULTS => {
                process.faults.push(unit.blame(&fault.replace(char::is_control, " ")));
            }
            (ToMaster::Fault(_), ..) => {}
            (ToMaster::Log { level, fields }, ..) => {
                if let Some(mut fields) = cohort.relay.admit(process.pid.as_raw(), fields, now) {
                    fields.extend([("pid".into(), process.pid.to_string()), ("role".into(), unit.role().into())]);
                    fields.extend(unit.tenant().map(|tenant| ("tenant".into(), tenant.into())));
                    error_log::write(level, fields);
                }
            }
            (ToMaster::Ready(layers), false, _) => {
                process.layers = Some(layers);
                let (cohort, faults) = (process.cohort, std::mem::take(&mut process.faults));
                self.note_start_faults(cohort, faults);
                self.supervisor.ready(child, now);
            }
            (ToMaster::Heartbeat(connections), true, _) => {
                process.connections = connections;
                self.supervisor.heard(child, now);
            }
            (ToMaster::Passed(barrier), true, _) => {
                self.settling.iter_mut().for_each(|settling| settling.note_passed(child, barrier))
            }
            (ToMaster::Terminated, true, _) if cohort.kit.is_some() => {
                _ = self.wanted_relaunches.insert(unit.clone(), now)
            }
            (ToMaster::Terminated, true, _) => {}
            (ToMaster::Events(events), true, _) => {
                events.into_iter().for_each(|(event, count)| self.totals.add_event(event, count))
            }
            (ToMaster::Requests(tallies), true, Unit::Main | Unit::Tenant(_)) => {
                for (labels, tally) in tallies {
                    let is_own = labels.vhost.is_empty() || cohort.facts.vhosts.contains(&labels.vhost);
                    (is_own && (1..=5).contains(&labels.class)).then(|| self.totals.add_requests(labels, &tally))?;
                }
            }
            // No new page is made while the last is still on its way.
            (ToMaster::WantMetrics, true, Unit::Metrics) if process.channel.as_ref()?.has_queued() => {}
            (ToMaster::WantMetrics, true, Unit::Metrics) => {
                self.send(child, &ToChild::MetricsPage(self.metrics_page()))
            }
            _ => return None,
        }
        Some(())
    }
}
