//! All that a pool's children cannot change while they run. A reload replaces the pools whose spec differs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::{PoolSettings, Proxies};
use taberna_ipc::start::{Confinement, ListenerKind};

use crate::ids::PoolId;
use crate::listeners::{Listeners, Purpose, TcpListener};
use crate::plan::Plan;

#[derive(Clone, PartialEq)]
pub struct PoolSpec {
    pub confinement: Confinement,
    pub size: usize,
    pub job: Job,
    pub listeners: Vec<ListenerSpec>,
}

#[derive(Clone, PartialEq)]
pub enum Job {
    Web { settings: Arc<PoolSettings>, routed: bool },
    Router { hello_timeout: Duration, proxies: Proxies },
    Metrics,
}

/// What a pool gets of one listener.
#[derive(Clone, PartialEq)]
pub struct ListenerSpec {
    pub kind: ListenerKind,
    pub port: u16,
    pub stream: Option<Descriptor>,
    /// The address at which each child borrows a UDP slot.
    pub quic: Option<SocketAddr>,
}

/// A spec for each pool that can run.
pub fn for_plan(plan: &Plan, listeners: &Listeners) -> BTreeMap<PoolId, PoolSpec> {
    let listeners_for = |purpose: Purpose, with_stream: bool, with_quic: bool| -> Vec<ListenerSpec> {
        let kind = match purpose {
            Purpose::Https => ListenerKind::Https,
            Purpose::Redirect => ListenerKind::Redirect,
            Purpose::Plain | Purpose::Metrics => ListenerKind::Plain,
        };
        let listeners = listeners.tcp.iter().filter(|listener| listener.purpose == purpose);
        let spec = |listener: &TcpListener| ListenerSpec {
            kind,
            port: listener.address.port(),
            stream: with_stream.then(|| listener.socket.clone()),
            quic: with_quic.then_some(listener.address),
        };
        listeners.map(spec).collect()
    };
    let helper = |job, listeners| PoolSpec { confinement: plan.confinement.clone(), size: 1, job, listeners };

    let (mut specs, has_router) = (BTreeMap::new(), plan.has_tenants());
    for (pool, planned) in plan.pools.iter().filter(|(_, planned)| planned.viable) {
        let has_vhosts = !planned.settings.vhosts.is_empty();
        let mut own = listeners_for(Purpose::Https, !has_router, has_vhosts);
        if *pool == PoolId::Main {
            own.extend(listeners_for(Purpose::Redirect, true, false));
            own.extend(listeners_for(Purpose::Plain, true, false));
            own.extend(listeners.unix.iter().map(|unix| ListenerSpec {
                kind: ListenerKind::Unix,
                port: 0,
                stream: Some(unix.socket.clone()),
                quic: None,
            }));
        }
        let job = Job::Web { settings: Arc::clone(&planned.settings), routed: has_router && has_vhosts };
        let size = if has_vhosts { planned.workers } else { 1 };
        specs.insert(pool.clone(), PoolSpec { confinement: planned.confinement.clone(), size, job, listeners: own });
    }
    if let Some(server) = plan.pools.values().map(|pool| &pool.settings.server).next().filter(|_| has_router) {
        let job = Job::Router { hello_timeout: server.timeouts.read_header, proxies: server.proxies.clone() };
        specs.insert(PoolId::Router, helper(job, listeners_for(Purpose::Https, true, true)));
    }
    if !plan.listen.metrics.is_empty() {
        specs.insert(PoolId::Metrics, helper(Job::Metrics, listeners_for(Purpose::Metrics, true, false)));
    }
    specs
}

impl PoolSpec {
    /// A group of workers that speak TLS has one, besides the `size` others.
    pub fn has_keeper(&self) -> bool {
        self.settings().is_some() && self.listeners.iter().any(|listener| listener.quic.is_some())
    }

    pub fn settings(&self) -> Option<&PoolSettings> {
        if let Job::Web { settings, .. } = &self.job { Some(settings) } else { None }
    }
}
