//! A pool's spec: all of the plan that the pool's children cannot change while they run.
//!
//! A reload compares the old spec with the new one, and replaces the pool's children if they differ. So whatever
//! running children can be sent later, such as certificates and open logs, must not be part of a spec.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::{PoolSettings, Proxies};
use taberna_ipc::start::{Confinement, ListenerKind};

use crate::ids::PoolId;
use crate::listeners::{Listeners, Purpose, TcpListener};
use crate::plan::{Plan, PoolPlan};

#[derive(Clone, PartialEq)]
pub struct PoolSpec {
    pub confinement: Confinement,
    /// The number of children, not counting the keeper.
    pub size: usize,
    pub role: RoleSpec,
    pub listeners: Vec<ListenerSpec>,
}

/// What a pool's children do, and the settings for that.
#[derive(Clone, PartialEq)]
pub enum RoleSpec {
    /// They serve HTTP.
    Worker {
        settings: Arc<PoolSettings>,
        /// Whether their HTTPS connections come from the router, and not straight from the listeners.
        is_behind_router: bool,
    },
    /// The child passes each HTTPS connection to the pool that its SNI names.
    Router {
        /// How long a client may take to send its ClientHello.
        hello_timeout: Duration,
        proxies: Proxies,
    },
    /// The child serves the metrics endpoint.
    Metrics,
}

/// What a pool gets of one listener.
#[derive(Clone, PartialEq)]
pub struct ListenerSpec {
    pub kind: ListenerKind,
    /// The port, or 0 for a Unix socket.
    pub port: u16,
    /// The listening TCP or Unix socket. It is None if the router accepts the connections for the pool.
    pub stream_socket: Option<Descriptor>,
    /// The address at which each child borrows a UDP socket (a slot) for QUIC, if it needs one.
    pub quic_address: Option<SocketAddr>,
}

impl PoolSpec {
    /// Returns true for workers that speak TLS. Their group has a keeper, which holds the private keys, in addition to
    /// the `size` workers.
    pub fn has_keeper(&self) -> bool {
        self.settings().is_some() && self.listeners.iter().any(|listener| listener.quic_address.is_some())
    }

    /// Returns the workers' settings, or None if the children are not workers.
    pub fn settings(&self) -> Option<&PoolSettings> {
        match &self.role {
            RoleSpec::Worker { settings, .. } => Some(settings),
            RoleSpec::Router { .. } | RoleSpec::Metrics => None,
        }
    }
}

/// Returns a spec for each pool of `plan` that can start, and for the router and the metrics child if it needs them.
pub fn for_plan(plan: &Plan, listeners: &Listeners) -> BTreeMap<PoolId, PoolSpec> {
    let has_router = plan.has_tenants();
    let mut specs = BTreeMap::new();
    for (pool, pool_plan) in &plan.pools {
        if pool_plan.can_start {
            specs.insert(pool.clone(), worker_spec(pool, pool_plan, listeners, has_router));
        }
    }
    // The server-wide settings that the router needs are the same in every pool.
    if has_router && let Some(any_pool) = plan.pools.values().next() {
        let server = &any_pool.settings.server;
        let role = RoleSpec::Router { hello_timeout: server.timeouts.read_header, proxies: server.proxies.clone() };
        specs.insert(PoolId::Router, single_child_spec(plan, role, listener_specs(listeners, Purpose::Https)));
    }
    if !plan.listen.metrics.is_empty() {
        let metrics_listeners = listener_specs(listeners, Purpose::Metrics);
        specs.insert(PoolId::Metrics, single_child_spec(plan, RoleSpec::Metrics, metrics_listeners));
    }
    specs
}

fn worker_spec(pool: &PoolId, pool_plan: &PoolPlan, listeners: &Listeners, has_router: bool) -> PoolSpec {
    // The main pool has no vhosts if they all belong to tenants. It then only answers on the listeners without TLS.
    let has_vhosts = !pool_plan.settings.vhosts.is_empty();

    let mut pool_listeners = listener_specs(listeners, Purpose::Https);
    for listener in &mut pool_listeners {
        if has_router {
            listener.stream_socket = None;
        }
        if !has_vhosts {
            listener.quic_address = None;
        }
    }
    if *pool == PoolId::Main {
        pool_listeners.extend(listener_specs(listeners, Purpose::Redirect));
        pool_listeners.extend(listener_specs(listeners, Purpose::Plain));
        if let Some(unix) = &listeners.unix {
            pool_listeners.push(ListenerSpec {
                kind: ListenerKind::Unix,
                port: 0,
                stream_socket: Some(unix.socket.clone()),
                quic_address: None,
            });
        }
    }

    PoolSpec {
        confinement: pool_plan.confinement.clone(),
        size: if has_vhosts { pool_plan.workers } else { 1 },
        role: RoleSpec::Worker {
            settings: Arc::clone(&pool_plan.settings),
            is_behind_router: has_router && has_vhosts,
        },
        listeners: pool_listeners,
    }
}

fn single_child_spec(plan: &Plan, role: RoleSpec, listeners: Vec<ListenerSpec>) -> PoolSpec {
    PoolSpec { confinement: plan.confinement.clone(), size: 1, role, listeners }
}

/// Returns a spec for each TCP listener with this `purpose`. Each has its socket, and for HTTPS also its QUIC address.
fn listener_specs(listeners: &Listeners, purpose: Purpose) -> Vec<ListenerSpec> {
    let kind = match purpose {
        Purpose::Https => ListenerKind::Https,
        Purpose::Redirect => ListenerKind::Redirect,
        Purpose::Plain | Purpose::Metrics => ListenerKind::Plain,
    };
    let to_spec = |listener: &TcpListener| ListenerSpec {
        kind,
        port: listener.address.port(),
        stream_socket: Some(listener.socket.clone()),
        quic_address: (purpose == Purpose::Https).then_some(listener.address),
    };
    listeners.tcp.iter().filter(|listener| listener.purpose == purpose).map(to_spec).collect()
}
