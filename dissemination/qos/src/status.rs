//! What an operator can see of a member.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::Member;

/// A member's view of the ring, and its part in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its place on the ring, in hexadecimal.
    pub id: String,
    /// The member before it.
    pub predecessor: Option<SocketAddr>,
    /// The members after it, the nearest first.
    pub successors: Vec<SocketAddr>,
    /// How many further members it has links to.
    pub fingers: usize,
    /// The live rendezvous hosts. With none, nothing is confirmed.
    pub hosts: Vec<SocketAddr>,
    /// All points, in the order of the ring.
    pub points: Vec<PointStatus>,
    /// How many of those it holds.
    pub points_held: usize,
    /// The subscriptions that its points serve.
    pub subscriptions_held: usize,
    /// The subscriptions that it keeps for another host's points.
    pub replicas_held: usize,
    /// The services whose values its points have.
    pub services_buffered: usize,
    /// The host that serves its own subscriptions.
    pub served_by: Option<SocketAddr>,
    /// Its own subscriptions.
    pub subscriptions: Vec<SubscriptionStatus>,
    /// The services that it provides.
    pub services: Vec<String>,
}

/// One rendezvous point.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PointStatus {
    /// Its parameter, and after a split its range.
    pub name: String,
    /// Its place on the ring, in hexadecimal.
    pub id: String,
    /// Who holds it.
    pub host: Option<SocketAddr>,
    /// The subscriptions that it serves, if this member holds it.
    pub subscriptions: Option<usize>,
}

/// One of a member's own subscriptions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubscriptionStatus {
    /// What it was subscribed as.
    pub name: String,
    /// As it was written.
    pub expression: String,
    /// The URI for each alias.
    pub services: BTreeMap<String, String>,
    /// It outlasts a restart.
    pub is_durable: bool,
    /// A point has confirmed it since this member started.
    pub is_confirmed: bool,
}

impl Status {
    pub(crate) fn of(member: &Member) -> Self {
        let (overlay, host) = (&member.overlay, member.host.as_deref());
        let (ring, directory, layout) =
            (&overlay.ring, &overlay.directory, overlay.directory.layout());
        let mut loads = vec![0; layout.points.len()];
        for owner in host.iter().flat_map(|host| host.holdings.served()) {
            loads[layout.before(owner)] += 1;
        }
        let points =
            Vec::from_iter(layout.points.iter().enumerate().map(|(at, point)| PointStatus {
                name: point.name(),
                id: format!("{:016x}", point.id),
                host: directory.host(at),
                subscriptions:
                    (directory.host(at) == Some(overlay.me.address)).then_some(loads[at]),
            }));
        Self {
            id: format!("{:016x}", overlay.me.id),
            predecessor: ring.predecessor.map(|peer| peer.address),
            successors: ring.own.successors().iter().map(|peer| peer.address).collect(),
            fingers: ring.own.peers().len() - ring.own.successors().len(),
            hosts: directory.hosts().map(|seat| seat.address).collect(),
            points_held: points.iter().filter(|point| point.subscriptions.is_some()).count(),
            points,
            subscriptions_held: loads.iter().sum(),
            replicas_held: host.map_or(0, |host| host.holdings.replicas()),
            services_buffered: host.map_or(0, |host| host.buffer.len()),
            served_by: overlay.homes().map(|homes| homes.serving.address),
            subscriptions: member.subscriptions(),
            services: member.provider.records().map(|record| record.service.clone()).collect(),
        }
    }
}
