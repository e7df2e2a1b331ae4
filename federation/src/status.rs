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
    /// Messages that wait for the target.
    pub backlog: u64,
    /// How long the oldest of them has waited.
    pub oldest: Option<Duration>,
    /// Sequences or groups that senders have open.
    pub inbound_sequences: usize,
    /// Sequences or groups that are open towards the target.
    pub outbound_sequences: usize,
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
