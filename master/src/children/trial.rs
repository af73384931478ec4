//! Starts one child of each unit, with no listener, to see whether it can: `check` and the upgrade probe do this.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use taberna_ipc::channel::Channel;
use taberna_ipc::message::{Layers, ToMaster};
use taberna_ipc::start::Inspection;
use taberna_worker::log::events::Fields;

use super::executable::Executable;
use super::kit::Kit;
use super::recipe::{self, Recipe};
use super::secrets::Secrets;
use crate::faults::Faults;
use crate::listeners::Listeners;
use crate::plan::{Plan, Unit};
use crate::supervisor::CohortId;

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

pub fn run(plan: &Plan, executable: &Executable, inspects: bool) -> BTreeMap<Unit, Result<Passed, Faults>> {
    let recipes: Vec<(Unit, Recipe)> = recipe::for_plan(plan, &Listeners::default()).into_iter().collect();
    let time = (INSPECTION_TIME / plan.pools.len().max(1) as u32).max(MIN_INSPECTION_TIME);
    let inspection = inspects.then_some(Inspection::BeforeReady(time));
    let outcomes = crate::parallel::map(&recipes, |(unit, recipe)| Ok(try_unit(unit, recipe, executable, inspection)?));
    recipes.into_iter().map(|(unit, _)| unit).zip(outcomes).collect()
}

fn try_unit(unit: &Unit, recipe: &Recipe, executable: &Executable, inspection: Option<Inspection>) -> Result<Passed> {
    let spawn = || {
        let mut kit = Kit::new(CohortId(0), unit, Recipe { seats: 1, ..recipe.clone() }, &mut Default::default())?;
        kit.inspection = inspection;
        executable.spawn(unit, kit.start(unit, 0, &mut Secrets::default())?)
    };
    let (pid, mut channel) = spawn().with_context(|| format!("cannot start a {unit}"))?;
    let (mut faults, mut warnings) = (Faults::default(), Vec::new());
    let layers = await_verdict(&mut channel, |message| match message {
        ToMaster::Fault(fault) => faults.push(unit.blame(&fault)),
        ToMaster::Log { fields, .. } if warnings.len() < MAX_WARNINGS => warnings.push(fields),
        _ => {}
    });
    _ = kill(pid, Signal::SIGKILL);
    let end = super::describe_end(waitpid(pid, None)?);
    if layers.is_none() && faults.is_empty() {
        faults.push(format!("a {unit} {end} before it was ready"));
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
