//! Starts one child of each pool, with no listener, to see whether it can: `check` and the upgrade probe do this.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use taberna_ipc::channel::Channel;
use taberna_ipc::log::events::Fields;
use taberna_ipc::message::{Layers, ToMaster};
use taberna_ipc::start::Inspection;

use super::executable::Executable;
use super::group::Template;
use super::process::describe_end;
use super::secrets::Secrets;
use super::spec::{self, Spec};
use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::listeners::Listeners;
use crate::plan::Plan;

const TIME_LIMIT: Duration = Duration::from_secs(20);
/// For all pools together, and the least for one.
const INSPECTION_TIME: Duration = Duration::from_secs(3);
const MIN_INSPECTION_TIME: Duration = Duration::from_millis(30);
const MAX_WARNINGS: usize = 20_000;

pub struct Passed {
    pub layers: Layers,
    /// What an inspection of the sites found, as log fields.
    pub warnings: Vec<Fields>,
}

pub fn run(plan: &Plan, executable: &Executable, inspects: bool) -> BTreeMap<PoolId, Result<Passed, Faults>> {
    let specs: Vec<(PoolId, Spec)> = spec::for_plan(plan, &Listeners::default()).into_iter().collect();
    let time = (INSPECTION_TIME / plan.pools.len().max(1) as u32).max(MIN_INSPECTION_TIME);
    let inspection = inspects.then_some(Inspection::BeforeReady(time));
    let outcomes = crate::parallel::map(&specs, |(pool, spec)| Ok(try_pool(pool, spec, executable, inspection)?));
    specs.into_iter().map(|(pool, _)| pool).zip(outcomes).collect()
}

fn try_pool(pool: &PoolId, spec: &Spec, executable: &Executable, inspection: Option<Inspection>) -> Result<Passed> {
    let spawn = || {
        let mut template = Template { inspection, ..Template::new(Spec { size: 1, ..spec.clone() }) };
        executable.spawn(pool, template.start(GroupId(0), pool, 0, &mut Secrets::default(), &mut Default::default())?)
    };
    let (pid, mut channel) = spawn().with_context(|| format!("cannot start a {pool}"))?;
    let (mut faults, mut warnings) = (Faults::default(), Vec::new());
    let layers = await_verdict(&mut channel, |message| match message {
        ToMaster::Fault(fault) => faults.push(pool.blame(&fault)),
        ToMaster::Log { fields, .. } if warnings.len() < MAX_WARNINGS => warnings.push(fields),
        _ => {}
    });
    _ = kill(pid, Signal::SIGKILL);
    let end = describe_end(waitpid(pid, None)?);
    if layers.is_none() && faults.is_empty() {
        faults.push(format!("a {pool} {end} before it was ready"));
    }
    Ok(Passed { layers: layers.ok_or(faults)?, warnings })
}

fn await_verdict(channel: &mut Channel, mut note: impl FnMut(ToMaster)) -> Option<Layers> {
    let deadline = Instant::now() + TIME_LIMIT;
    while Instant::now() < deadline {
        _ = channel.flush();
        match channel.receive() {
            Ok(ToMaster::Ready(layers)) => return Some(layers),
            Ok(message) => note(message),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let writable = if channel.has_queued() { PollFlags::POLLOUT } else { PollFlags::empty() };
                _ = poll(&mut [PollFd::new(channel.as_fd(), PollFlags::POLLIN | writable)], 1000_u16);
            }
            Err(_) => break,
        }
    }
    None
}
