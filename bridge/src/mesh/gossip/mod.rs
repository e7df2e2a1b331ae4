//! The gossip scopes that this bridge is a member of.

mod scope;
mod shadow;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use soapbridge_gossip::Settings;
use soapbridge_storage::Store;

use self::scope::Scope;
pub(crate) use self::shadow::Shadow;
use super::report::ScopeReport;
use super::wire::Wire;
use crate::config::{Config, Intake, Outlet, RouteConfig};
use crate::daemon::Running;
use crate::failure::{Failure, Result};
use crate::lock;

#[derive(Debug)]
pub(crate) struct Gossip {
    wire: Arc<Wire>,
    store: Arc<dyn Store>,
    scopes: Mutex<BTreeMap<String, Arc<Scope>>>,
}

impl Gossip {
    pub(super) fn new(wire: Arc<Wire>, store: Arc<dyn Store>) -> Self {
        Self { wire, store, scopes: Mutex::default() }
    }

    /// Joins the scopes that are new in `config`.
    pub(super) fn prepare(&self, config: &Config) -> Result<()> {
        let mut scopes = lock(&self.scopes);
        for name in
            names(config).into_iter().filter(|&name| !scopes.contains_key(name)).collect::<Vec<_>>()
        {
            let scope = Scope::join(name, settings(config, name), &self.wire, self.store.clone());
            scopes.insert(
                name.to_owned(),
                scope.map_err(Failure::because(format!("cannot join the scope {name}")))?,
            );
        }
        Ok(())
    }

    /// The target of `route`, if that is gossip.
    pub(crate) fn shadow(&self, route: &RouteConfig) -> Option<Shadow> {
        let Outlet::Gossip(target) = &route.outlet else { return None };
        Some(Shadow::new(lock(&self.scopes).get(&target.scope)?.clone(), target.clone()))
    }

    /// Gives each scope its routes, leaves the scopes that have none, and returns the member's roles.
    pub(super) fn apply(&self, config: &Config, routes: &[Arc<Running>]) -> u64 {
        let (mut scopes, wanted) = (lock(&self.scopes), names(config));
        scopes
            .extract_if(.., |name, _| !wanted.contains(name.as_str()))
            .for_each(|(_, scope)| scope.stop());
        for (name, scope) in scopes.iter() {
            let receivers = routes.iter().filter(|route| intake(&route.config, name).is_some());
            scope.set_receivers(receivers.cloned().collect(), settings(config, name));
        }
        scopes.values().fold(0, |roles, scope| roles | scope.role())
    }

    /// Tells each scope of the `seeds`, and of the members of the mesh that have its role.
    pub(super) fn introduce(
        &self,
        seeds: &[SocketAddr],
        members_with: impl Fn(u64) -> Vec<SocketAddr>,
    ) {
        for scope in lock(&self.scopes).values() {
            let members = members_with(scope.role());
            scope.node.with(|node, now| {
                node.peers.set_seeds(seeds, now);
                members.into_iter().for_each(|member| node.peers.suggest(member));
            });
        }
    }

    pub(super) async fn leave(&self) {
        let scopes = Vec::from_iter(lock(&self.scopes).values().cloned());
        let synced = join_all(scopes.iter().map(|scope| scope.node.synced()));
        let _ = tokio::time::timeout(Duration::from_secs(1), synced).await;
    }

    pub(super) fn report(&self) -> Vec<ScopeReport> {
        let report = |(name, scope): (&String, &Arc<Scope>)| {
            scope.node.peek(|node| ScopeReport {
                scope: name.clone(),
                members: node.peers.size(),
                remembered: node.remembered(),
                waiting: node.undelivered().len(),
            })
        };
        lock(&self.scopes).iter().map(report).collect()
    }
}

fn names(config: &Config) -> BTreeSet<&str> {
    let mut names = BTreeSet::new();
    for route in &config.routes {
        if let Intake::Gossip { scope, .. } = &route.intake {
            names.insert(scope.as_str());
        }
        if let Outlet::Gossip(target) = &route.outlet {
            names.insert(&target.scope);
        }
    }
    names
}

/// If `route` receives the scope `name`, whether it pulls eagerly.
fn intake(route: &RouteConfig, name: &str) -> Option<bool> {
    match &route.intake {
        Intake::Gossip { scope, pulls_eagerly } if scope == name => Some(*pulls_eagerly),
        _ => None,
    }
}

fn settings(config: &Config, name: &str) -> Settings {
    let intakes = Vec::from_iter(config.routes.iter().filter_map(|route| intake(route, name)));
    let (caps, filters) =
        config.mesh.as_ref().map(|mesh| (mesh.caps, mesh.filters.clone())).unwrap_or_default();
    Settings {
        caps,
        filters,
        receives: !intakes.is_empty(),
        pulls_eagerly: intakes.contains(&true),
    }
}
