use std::sync::Arc;
use std::time::Duration;

use soapbridge_common::{Entropy, Timestamp};
use soapbridge_storage::Store;

use crate::engine::Engine;
use crate::{Error, Route};

/// How a route is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Messages that wait for the target, or for any subscriber.
    pub backlog: u64,
    /// How long the oldest of them has waited.
    pub oldest: Option<Duration>,
    /// Sequences or groups that senders have open.
    pub inbound_sequences: usize,
    /// Sequences or groups that are open towards the target.
    pub outbound_sequences: usize,
    /// Subscriptions at the route's event source.
    pub subscriptions: usize,
    /// For a route that subscribes at a source, whether it has a subscription there.
    pub is_subscribed: Option<bool>,
    /// Dead letters that are kept.
    pub dead_letters: usize,
    /// Whether an operator has stopped sending.
    pub is_paused: bool,
    /// After an error: how long until the next attempt; zero while one is under way.
    pub next_retry: Option<Duration>,
    /// What last went wrong with the target, if nothing was delivered since.
    pub last_error: Option<String>,
    /// What has happened since the route was opened.
    pub counters: Counters,
}

impl Status {
    /// Reads the status of a route that is not running. The store is not changed.
    pub fn read(store: Arc<dyn Store>, route: Route) -> Result<Self, Error> {
        Engine::open(Arc::new(route), store, Entropy::system(), Timestamp::now())?.status()
    }
}

/// An open sequence, group or subscription.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SequenceStatus {
    /// Its identifier on the wire.
    pub id: String,
    /// Whether a sender made it, and not the route.
    pub is_inbound: bool,
    /// Whether it is a subscription.
    pub is_subscription: bool,
    /// The identity, or else the address, of the sender that made it; or where a subscriber's events go.
    pub client: Option<String>,
    /// Messages that wait for the target.
    pub backlog: u64,
    /// Inbound: messages that wait behind a gap. Outbound: those that are not acknowledged.
    pub unsettled: u64,
}

impl SequenceStatus {
    /// Reads the sequences and groups of a route that is not running. The store is not changed.
    pub fn read(store: Arc<dyn Store>, route: Route) -> Result<Vec<Self>, Error> {
        Ok(Engine::open(Arc::new(route), store, Entropy::system(), Timestamp::now())?.sequences())
    }
}

/// What has happened since a route was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Messages stored.
    pub accepted: u64,
    /// Repeats that were recognised, and not stored again.
    pub duplicates: u64,
    /// Messages that the target took.
    pub delivered: u64,
    /// Sends of a message after its first.
    pub resends: u64,
    /// Messages sent again in a new sequence or group although the target may have had them.
    pub possible_repeats: u64,
    /// Dead letters made.
    pub dead_letters: u64,
}
