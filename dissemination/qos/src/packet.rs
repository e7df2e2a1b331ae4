//! What members send each other.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Expression;
use crate::directory::Charter;
use crate::layout::Loads;
use crate::record::{Record, Stamp};
use crate::table::Peer;

/// One packet between members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packet {
    /// Set if the sender wants a receipt.
    pub(crate) serial: Option<u64>,
    pub(crate) operation: Operation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Receipt(u64),
    /// With the digest of the sender's directory.
    Ring(u64, Upkeep),
    Directory {
        charter: Arc<Charter>,
        is_answer: bool,
    },
    /// A request on its way along the ring to a point.
    Route {
        point: u64,
        hops: u8,
        request: Request,
    },
    Deliver(Delivery),
    ToHost(ToHost),
    /// The serving point has the subscription.
    Installed {
        id: u64,
        hops: Option<u8>,
    },
    /// What a point knows of a service, in answer to a publication or unasked.
    Stored {
        serial: Option<u64>,
        record: Arc<Record>,
    },
    /// Asks a provider which of these services it still has.
    RollCall(Vec<u64>),
}

/// What keeps the ring whole. `depth` counts the exchanges that led to this one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Upkeep {
    Ping {
        id: u64,
        depth: u8,
        wants_successors: bool,
    },
    Pong {
        id: u64,
        depth: u8,
        predecessor: Option<Peer>,
        successors: Vec<Peer>,
    },
    /// The first member at or after `target` is to send `asker` a pong.
    Find {
        target: u64,
        asker: SocketAddr,
        hops: u8,
        is_last: bool,
    },
    Goodbye,
}

/// What only a host of points takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum ToHost {
    /// `hops` is set if it came along the ring.
    Request {
        hops: Option<u8>,
        request: Request,
    },
    /// The one hop along the reverse ring, from the replica to the serving point.
    Serve {
        hops: Option<u8>,
        subscription: Subscription,
    },
    /// From a host that had it before the points moved.
    Handover {
        subscription: Subscription,
        lease_millis: u64,
    },
    Remove {
        owner: u64,
        id: u64,
    },
    /// The owner has the notification with this serial.
    Notified {
        owner: u64,
        id: u64,
        serial: u64,
    },
    /// `point` is to pass it to the points behind it, as far as `limit` but not to that.
    Spread {
        point: u64,
        limit: u64,
        record: Arc<Record>,
    },
    /// The digests of the sender's buffer, so that it can be sent what it may lack.
    Compare(Vec<u64>),
    Records(Vec<Arc<Record>>),
    Present(Vec<u64>),
    /// Asks for the loads under the directory with this digest.
    Survey(u64),
    Loads(u64, Loads),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Install(Subscription),
    Publish { sender: SocketAddr, serial: u64, record: Arc<Record> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Subscription {
    pub(crate) owner: Peer,
    pub(crate) id: u64,
    /// Changes when the owner restarts, and may have forgotten what it confirmed.
    pub(crate) run: u64,
    pub(crate) expression: Arc<Expression>,
    /// For each of the expression's variables, the last change that the owner was told of.
    pub(crate) seen: Vec<Stamp>,
}

/// One package of values, for all the subscriptions down one branch of the tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Delivery {
    pub(crate) host: SocketAddr,
    pub(crate) hops: u8,
    pub(crate) records: Vec<Arc<Record>>,
    pub(crate) targets: Vec<Target>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) owner: Peer,
    pub(crate) id: u64,
    pub(crate) serial: u64,
}

impl From<ToHost> for Operation {
    fn from(operation: ToHost) -> Self {
        Self::ToHost(operation)
    }
}

/// Each hop on a sound ring at least halves the way that is left.
pub(crate) const MOST_HOPS: u8 = 64;
