//! How a proxy is doing.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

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
