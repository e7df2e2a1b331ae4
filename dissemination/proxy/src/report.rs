//! How a proxy is doing.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use soapbridge_common::Timestamp;
use soapbridge_mesh::{Parcel, Shelf};

use crate::custody::Held;
use crate::table::{HELD, PAYLOADS};

/// For `status` and the page.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The proxies whose links work both ways.
    pub neighbours: Vec<SocketAddr>,
    /// One for each known service.
    pub routes: Vec<ServiceRoute>,
    /// Bundles in custody.
    pub waiting: usize,
    /// Dead letters kept.
    pub dead_letters: usize,
    /// One for each service that is subscribed to.
    pub subscriptions: Vec<Subscriptions>,
}

/// The way to a service.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceRoute {
    /// Its name.
    pub service: String,
    /// The next hop, unless the service is here or out of reach.
    pub via: Option<SocketAddr>,
    /// `None` while it is out of reach.
    pub hops: Option<usize>,
    /// Bundles in custody that are for it or from it.
    pub waiting: usize,
}

/// Those at this proxy to one service.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Subscriptions {
    /// Its name.
    pub service: String,
    /// They are by WS-Eventing, and not by polling.
    pub is_eventing: bool,
    /// Distinct requests, or distinct filters.
    pub topics: usize,
    /// Clients of this proxy.
    pub clients: usize,
    /// Other proxies.
    pub proxies: usize,
}

/// What is quick to tell.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Bundles in custody.
    pub waiting: usize,
    /// When the oldest of them came.
    pub since: Option<Timestamp>,
    /// The service of the oldest, if that has no route.
    pub unrouted: Option<String>,
    /// Dead letters kept.
    pub dead_letters: usize,
    /// Bundles taken into custody since the start.
    pub accepted: u64,
    /// Those that a neighbour, a service or a client has taken.
    pub delivered: u64,
}

/// A bundle in custody, read from the store.
#[derive(Clone, Debug)]
pub struct Waiting {
    /// The service that it is for or from.
    pub service: String,
    /// When it came.
    pub since: Timestamp,
    /// The message.
    pub parcel: Parcel,
}

impl Waiting {
    /// The numbers of those on `shelf`, oldest first.
    pub fn numbers(shelf: &Shelf) -> Result<Vec<u64>, String> {
        Ok(shelf.keys(HELD)?.into_iter().map(|[number]| number).collect())
    }

    /// One of them.
    pub fn read(shelf: &Shelf, number: u64) -> Result<Option<Self>, String> {
        let found = shelf.get::<Held>(HELD, &[number])?.zip(shelf.get(PAYLOADS, &[number])?);
        Ok(found.map(|(held, parcel)| Self {
            service: held.header.service,
            since: held.since,
            parcel,
        }))
    }
}
