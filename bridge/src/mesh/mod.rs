//! This bridge as a member of the mesh.

mod dialer;
mod directory;
mod driven;
pub(crate) mod gossip;
pub(crate) mod proxy;
pub(crate) mod qos;
mod report;
mod sockets;
mod trees;
mod waiters;
mod wire;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use soapbridge_common::Entropy;
use soapbridge_mesh::Peers;
use soapbridge_storage::Store;
use tokio::time::{sleep, timeout};

pub(crate) use self::dialer::Dialer;
use self::directory::Directory;
use self::driven::{Driven, now};
use self::gossip::Gossip;
use self::proxy::Proxy;
use self::qos::Qos;
pub(crate) use self::report::MeshReport;
pub(crate) use self::sockets::own_ip_towards;
use self::trees::Trees;
use self::wire::{Wire, channel};
use crate::config::Config;
use crate::daemon::Running;
use crate::discovery::Discovery;
use crate::failure::Result;
use crate::lock;

#[derive(Debug)]
pub(crate) struct Mesh {
    wire: Arc<Wire>,
    /// The peer service of the whole mesh, through which each protocol finds its own members.
    peers: Arc<Driven<Peers>>,
    /// `peers` in the configuration, and what those names stood for when last looked up.
    names: Mutex<Vec<String>>,
    seeds: Mutex<Vec<SocketAddr>>,
    discovery: Option<Arc<Discovery>>,
    pub(crate) gossip: Gossip,
    pub(crate) directory: Directory,
    trees: Arc<Trees>,
    pub(crate) proxy: Option<Arc<Proxy>>,
    pub(crate) qos: Option<Arc<Qos>>,
}

impl Mesh {
    pub(crate) fn start(
        config: &Config,
        store: Arc<dyn Store>,
        discovery: Option<Arc<Discovery>>,
    ) -> Result<Option<Arc<Self>>> {
        let Some(settings) = &config.mesh else { return Ok(None) };
        let wire = Wire::open(&settings.wire, &settings.peers)?;
        let mesh = Arc::new(Self {
            peers: Driven::start(
                &wire,
                channel::PEERS,
                Peers::new(wire.address(), Entropy::system(), now()),
            ),
            names: Mutex::new(settings.peers.clone()),
            seeds: Mutex::default(),
            discovery,
            directory: Directory::start(&wire),
            trees: Trees::start(&wire),
            proxy: Proxy::start(config, &wire, store.clone())?,
            qos: config
                .qos
                .clone()
                .map(|settings| Qos::start(settings, &wire, store.clone()))
                .transpose()?,
            gossip: Gossip::new(wire.clone(), store),
            wire,
        });
        tracing::info!("a member of the mesh, as {}", mesh.address());
        mesh.wire.spawn(mesh.clone().look_up_seeds());
        mesh.wire.spawn(mesh.clone().introduce());
        Ok(Some(mesh))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.wire.address()
    }

    /// Does the part of a new configuration that can fail.
    pub(crate) fn prepare(&self, config: &Config) -> Result<()> {
        self.gossip.prepare(config)
    }

    /// Takes up a configuration whose routes have started.
    pub(crate) fn apply(&self, config: &Config, routes: &[Arc<Running>]) {
        *lock(&self.names) = config.mesh.iter().flat_map(|mesh| mesh.peers.clone()).collect();
        self.trees.apply(routes);
        let scopes = config.discovery.as_ref().map_or(&[][..], |discovery| &discovery.scopes);
        self.directory.register(routes.iter().map(|route| &route.config), scopes);
        self.proxy.iter().for_each(|proxy| proxy.apply(routes));
        self.qos.iter().for_each(|qos| qos.apply(routes));
        let roles = self.gossip.apply(config, routes) | self.qos.as_ref().map_or(0, |_| Qos::ROLE);
        self.peers.with(|peers, _| peers.set_roles(roles));
    }

    pub(crate) async fn leave(&self) {
        self.directory.register([].into_iter(), &[]);
        join_all(self.qos.iter().map(|qos| qos.leave())).await;
        self.gossip.leave().await;
        self.wire.close().await;
    }

    /// The members that it knows of, and the frames that it has dropped.
    pub(crate) fn counts(&self) -> (usize, BTreeMap<String, u64>) {
        (self.peers.peek(|peers| peers.size()), self.wire.dropped())
    }

    pub(crate) async fn report(&self) -> MeshReport {
        let (members, dropped) = self.counts();
        MeshReport {
            address: self.address().to_string(),
            members,
            dropped,
            scopes: self.gossip.report(),
            proxy: OptionFuture::from(self.proxy.as_ref().map(|proxy| proxy.report())).await,
            qos: self.qos.as_ref().map(|qos| qos.report()),
        }
    }

    /// A name may come to exist, or move, long after the start.
    async fn look_up_seeds(self: Arc<Self>) {
        loop {
            let names = lock(&self.names).clone();
            let look_up = |name| timeout(Duration::from_secs(5), tokio::net::lookup_host(name));
            let (mut seeds, mut lost) = (Vec::new(), None);
            for (name, found) in names.iter().zip(join_all(names.iter().map(look_up)).await) {
                let before = seeds.len();
                seeds.extend(
                    found.into_iter().flatten().flatten().filter(|&seed| self.wire.can_reach(seed)),
                );
                lost = lost.or((seeds.len() == before).then_some(name));
            }
            lost.inspect(|name| {
                self.wire.warn(format_args!(
                    "the peer {name} has no address that `mesh.listen` can reach"
                ))
            });
            self.peers.with(|peers, now| peers.set_seeds(&seeds, now));
            *lock(&self.seeds) = seeds;
            sleep(Duration::from_secs(if lost.is_some() { 1 } else { 10 })).await;
        }
    }

    /// Passes what the configuration, discovery and the peer service know on to the protocols.
    async fn introduce(self: Arc<Self>) {
        for round in 0u64.. {
            sleep(Duration::from_millis(if round < 20 { 50 } else { 250 })).await;
            let is_alone = self.peers.peek(|peers| peers.size() < 2);
            let found = self.discovery.iter().flat_map(|discovery| discovery.mesh_peers(is_alone));
            let found = Vec::from_iter(found.filter(|&peer| self.wire.can_reach(peer)));
            self.peers.with(|peers, _| found.iter().for_each(|&peer| peers.suggest(peer)));
            self.directory.introduce(&self.peers.peek(|peers| peers.sample(2, None)));
            let seeds = lock(&self.seeds).clone();
            let members_with = |role| self.peers.peek(|peers| peers.with(role).collect());
            self.gossip.introduce(&seeds, members_with);
            self.proxy
                .iter()
                .for_each(|proxy| proxy.introduce(seeds.iter().chain(&found).copied().collect()));
            self.qos
                .iter()
                .for_each(|qos| qos.introduce(&[seeds.clone(), members_with(Qos::ROLE)].concat()));
        }
    }
}

/// Does `work` on a message of `size` bytes, without holding up the thread's other tasks for long.
fn work_on<T>(size: usize, work: impl FnOnce() -> T) -> T {
    if size < 64 << 10 { work() } else { tokio::task::block_in_place(work) }
}
