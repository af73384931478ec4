//! All that a unit's children cannot change while they run. A reload replaces the units whose recipe differs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::{PoolSettings, Proxies};
use taberna_ipc::start::{Confinement, ListenerKind};

use crate::listeners::{Listeners, Purpose};
use crate::plan::{Plan, Unit};

#[derive(Clone, PartialEq)]
pub struct Recipe {
    pub confinement: Confinement,
    pub seats: usize,
    pub job: Job,
    pub doors: Vec<Door>,
}

#[derive(Clone, PartialEq)]
pub enum Job {
    Pool { settings: Arc<PoolSettings>, routed: bool },
    Router { hello_timeout: Duration, proxies: Proxies },
    Metrics,
}

/// What a unit gets of one listener.
#[derive(Clone, PartialEq)]
pub struct Door {
    pub kind: ListenerKind,
    pub port: u16,
    pub stream: Option<Descriptor>,
    /// The address at which each seat borrows a UDP slot.
    pub quic: Option<SocketAddr>,
}

/// A recipe for each unit that can run.
pub fn for_plan(plan: &Plan, listeners: &Listeners) -> BTreeMap<Unit, Recipe> {
    let doors = |purpose: Purpose, with_stream: bool, with_quic: bool| -> Vec<Door> {
        let kind = match purpose {
            Purpose::Https => ListenerKind::Https,
            Purpose::Redirect => ListenerKind::Redirect,
            Purpose::Plain | Purpose::Metrics => ListenerKind::Plain,
        };
        let listeners = listeners.tcp.iter().filter(|listener| listener.purpose == purpose);
        let door = |listener: &crate::listeners::TcpListener| Door {
            kind,
            port: listener.address.port(),
            stream: with_stream.then(|| listener.socket.clone()),
            quic: with_quic.then_some(listener.address),
        };
        listeners.map(door).collect()
    };
    let helper = |job, doors| Recipe { confinement: plan.confinement.clone(), seats: 1, job, doors };

    let (mut recipes, has_router) = (BTreeMap::new(), plan.has_tenants());
    for (unit, pool) in plan.pools.iter().filter(|(_, pool)| pool.viable) {
        let has_vhosts = !pool.settings.vhosts.is_empty();
        let mut own = doors(Purpose::Https, !has_router, has_vhosts);
        if *unit == Unit::Main {
            own.extend(doors(Purpose::Redirect, true, false));
            own.extend(doors(Purpose::Plain, true, false));
            own.extend(listeners.unix.iter().map(|unix| Door {
                kind: ListenerKind::Unix,
                port: 0,
                stream: Some(unix.socket.clone()),
                quic: None,
            }));
        }
        let job = Job::Pool { settings: Arc::clone(&pool.settings), routed: has_router && has_vhosts };
        let seats = if has_vhosts { pool.workers } else { 1 };
        recipes.insert(unit.clone(), Recipe { confinement: pool.confinement.clone(), seats, job, doors: own });
    }
    if let Some(server) = plan.pools.values().map(|pool| &pool.settings.server).next().filter(|_| has_router) {
        let job = Job::Router { hello_timeout: server.timeouts.read_header, proxies: server.proxies.clone() };
        recipes.insert(Unit::Router, helper(job, doors(Purpose::Https, true, true)));
    }
    if !plan.listen.metrics.is_empty() {
        recipes.insert(Unit::Metrics, helper(Job::Metrics, doors(Purpose::Metrics, true, false)));
    }
    recipes
}

impl Recipe {
    pub fn pool(&self) -> Option<&PoolSettings> {
        if let Job::Pool { settings, .. } = &self.job { Some(settings) } else { None }
    }
}
