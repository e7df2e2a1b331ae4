//! This bridge as the root of its event sources' trees, and as a relay in those of others.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Request;
use soapbridge_common::Entropy;
use soapbridge_federation::relays::{self, Missed, Relays};
use soapbridge_mesh::hash;
use soapbridge_tree::{Event, Output, Relay, Roster, Sink, Task};
use tokio::sync::oneshot;

use super::driven::Driven;
use super::wire::{Wire, channel};
use crate::config::{RouteConfig, TreeConfig};
use crate::daemon::Running;
use crate::lock;

#[derive(Debug)]
pub(super) struct Trees {
    wire: Arc<Wire>,
    relay: Arc<Driven<Relay>>,
    roster: Mutex<Roster>,
    /// The offers that have been checked.
    offers: Mutex<HashMap<String, Option<(Sink, u8)>>>,
    sources: Mutex<HashMap<Task, oneshot::Sender<Vec<Sink>>>>,
    /// The routes that are relays, by their subscription's number.
    routes: Mutex<HashMap<u64, Arc<Running>>>,
}

impl Trees {
    pub(super) fn start(wire: &Arc<Wire>) -> Arc<Self> {
        let trees = Arc::new(Self {
            wire: wire.clone(),
            relay: Driven::start(
                wire,
                channel::TREES,
                Relay::new(wire.address(), Entropy::system()),
            ),
            roster: Mutex::default(),
            offers: Mutex::default(),
            sources: Mutex::default(),
            routes: Mutex::default(),
        });
        wire.spawn(trees.clone().serve());
        trees
    }

    pub(super) fn apply(&self, routes: &[Arc<Running>]) {
        let relays = routes.iter().filter(|route| route.config.relay.is_some());
        *lock(&self.routes) = relays.map(|route| (number(&route.config), route.clone())).collect();
    }

    /// What a relay says of itself in its Subscribe, which anyone may send. The proof keeps strangers out of the tree.
    pub(super) fn offer(&self, route: &RouteConfig) -> Option<String> {
        let claim = format!("{} {} {}", self.wire.address(), number(route), route.relay?);
        Some(format!("{claim} {}", self.wire.key.vouch(&claim)))
    }

    fn check(&self, offer: &str) -> Option<(Sink, u8)> {
        let (claim, _) = offer
            .rsplit_once(' ')
            .filter(|(claim, proof)| self.wire.key.is_vouched(claim, proof))?;
        let [address, subscription, urgency] = claim.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some((
            Sink { address: address.parse().ok()?, subscription: subscription.parse().ok()? },
            urgency.parse().ok()?,
        ))
    }

    /// Sends the event in `request` down a tree of `relays`.
    pub(super) async fn spread(
        &self,
        request: &Request<Bytes>,
        Relays(relays): Relays,
        config: TreeConfig,
    ) -> Missed {
        let sinks =
            {
                let mut offers = lock(&self.offers);
                if offers.len() > MOST_OFFERS {
                    offers.clear();
                }
                Vec::from_iter(relays.into_iter().map(|offer| {
                    *offers.entry(offer).or_insert_with_key(|offer| self.check(offer))
                }))
            };
        let members = BTreeMap::from_iter(sinks.iter().flatten().copied());
        let list = lock(&self.roster).list(members.into_iter().collect(), config.order);
        let (event, (source, outcome)) = (Event::new(request), oneshot::channel());
        self.relay.with(|relay, now| {
            lock(&self.sources).insert(relay.spread(event, &list, config.is_confirmed, now), source)
        });
        let mut missed = outcome.await.unwrap_or(list);
        lock(&self.roster).learn(&missed);
        missed.sort();
        let is_missed = |&place: &usize| {
            sinks[place].is_none_or(|(sink, _)| missed.binary_search(&sink).is_ok())
        };
        Missed((0..sinks.len()).filter(is_missed).collect())
    }

    async fn serve(self: Arc<Self>) {
        loop {
            match self.relay.until(Relay::poll_output).await {
                Output::Spread(task, missed) => {
                    drop(lock(&self.sources).remove(&task).map(|source| source.send(missed)))
                }
                Output::Store(task, subscription, event) => {
                    let trees = self.clone();
                    self.wire.spawn(async move {
                        let is_stored = trees.store(subscription, &event).await.is_some();
                        trees.relay.with(|relay, now| relay.handle_stored(task, is_stored, now));
                    });
                }
            }
        }
    }

    /// If this fails, the source sends the event directly, and so learns why.
    async fn store(&self, subscription: u64, event: &Event) -> Option<()> {
        let running = lock(&self.routes).get(&subscription)?.clone();
        let route = running.config.whole();
        let request = event
            .to_request(&relays::notify_to(&route)?, route.message_limits().message_size)
            .ok()?;
        running.take(request).await?.status().is_success().then_some(())
    }
}

/// It stays the same across restarts, and takes four bytes of a packet.
fn number(route: &RouteConfig) -> u64 {
    hash(format!(
        "{} {:?}",
        route.name(),
        route.from.source().map(|source| source.url().to_string())
    )) >> 36
}

const MOST_OFFERS: usize = 200_000;
