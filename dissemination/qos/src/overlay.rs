//! What a member's roles share: the ring, the directory, and the ways to send over them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use soapbridge_common::{Entropy, Timestamp};

use crate::directory::{Charter, Directory, Homes};
use crate::layout::Layout;
use crate::outbox::Outbox;
use crate::packet::{Delivery, MOST_HOPS, Operation, Request, Target, ToHost, Upkeep};
use crate::ring::Ring;
use crate::table::Peer;

#[derive(Debug)]
pub(crate) struct Overlay {
    pub(crate) me: Peer,
    /// The time of the input that is being handled.
    pub(crate) now: Timestamp,
    pub(crate) ring: Ring,
    pub(crate) directory: Directory,
    pub(crate) outbox: Outbox,
    pub(crate) entropy: Entropy,
}

impl Overlay {
    pub(crate) fn new(me: Peer, layout: Layout, mut entropy: Entropy, now: Timestamp) -> Self {
        Self {
            me,
            now,
            ring: Ring::new(me, entropy.fork(), now),
            directory: Directory::new(layout),
            outbox: Outbox::new(me.address, entropy.number()),
            entropy,
        }
    }

    pub(crate) fn homes(&self) -> Option<Homes> {
        self.directory.homes(self.me.id)
    }

    pub(crate) fn insist(&mut self, to: SocketAddr, operation: impl Into<Operation>) {
        self.outbox.insist(to, operation, self.now);
    }

    /// Sends a request along the ring to the point after this member.
    pub(crate) fn route(&mut self, request: Request) {
        let point = self.directory.layout().points[self.directory.after(self.me.id)].id;
        self.handle_route(point, 0, request);
    }

    /// Sends it straight to that point's host, which works even while the ring is broken.
    pub(crate) fn send_straight(&mut self, request: Request) {
        if let Some(homes) = self.homes() {
            self.outbox.send(homes.replica.address, ToHost::Request { hops: None, request });
        }
    }

    pub(crate) fn handle_route(&mut self, point: u64, hops: u8, request: Request) {
        match self.next_hop(point).filter(|_| hops < MOST_HOPS) {
            Some(Hop::Member(next)) => {
                self.insist(next, Operation::Route { point, hops: hops + 1, request });
            }
            Some(Hop::Host(host)) => {
                let hops = Some(hops + u8::from(host != self.me.address));
                self.insist(host, ToHost::Request { hops, request });
            }
            None => {}
        }
    }

    /// The last member before a point passes to its host, as if the point were its successor.
    pub(crate) fn next_hop(&self, point: u64) -> Option<Hop> {
        let host = self.directory.host(self.directory.layout().before(point))?;
        let next = self.ring.own.towards(point).next().filter(|_| host != self.me.address);
        Some(next.map_or(Hop::Host(host), |next| Hop::Member(next.address)))
    }

    /// Sends a delivery one level down the tree, from `point` or else from this member.
    ///
    /// This is the paper's subscription table: a target belongs to the neighbour at or before it.
    pub(crate) fn branch(&mut self, point: Option<u64>, mut delivery: Delivery) {
        let table = point.and_then(|id| self.ring.point(id)).unwrap_or(&self.ring.own);
        let mut entries = BTreeMap::<SocketAddr, Vec<Target>>::new();
        for target in std::mem::take(&mut delivery.targets) {
            let neighbour = table.towards(target.owner.id).next().unwrap_or(target.owner);
            entries.entry(neighbour.address).or_default().push(target);
        }
        for (neighbour, targets) in entries.into_iter().filter(|_| delivery.hops < MOST_HOPS) {
            for targets in targets.chunks(TARGETS).map(<[_]>::to_vec) {
                let branch = Delivery { hops: delivery.hops + 1, targets, ..delivery.clone() };
                self.insist(neighbour, Operation::Deliver(branch));
            }
        }
    }

    pub(crate) fn handle_upkeep(&mut self, from: SocketAddr, digest: u64, upkeep: Upkeep) {
        if digest != self.directory.digest() && matches!(upkeep, Upkeep::Pong { .. }) {
            self.send_charter(from, false);
        }
        self.ring.handle(from, upkeep);
    }

    pub(crate) fn handle_charter(&mut self, from: SocketAddr, charter: &Charter, is_answer: bool) {
        if **self.directory.charter() != *charter {
            self.directory.merge(charter);
            if !is_answer && **self.directory.charter() != *charter {
                self.send_charter(from, true);
            }
        }
    }

    /// Tells a few neighbours of a change. The others notice at their next ping.
    pub(crate) fn spread_charter(&mut self) {
        let mut peers = self.ring.own.peers().to_vec();
        for told in 0..peers.len().min(TOLD) {
            let at = if told == 0 { 0 } else { self.entropy.below(peers.len()) };
            self.send_charter(peers.swap_remove(at).address, true);
        }
    }

    pub(crate) fn send_charter(&mut self, to: SocketAddr, is_answer: bool) {
        let charter = self.directory.charter().clone();
        self.outbox.send(to, Operation::Directory { charter, is_answer });
    }

    pub(crate) fn flush_ring(&mut self) {
        for (to, upkeep) in self.ring.sends.drain(..) {
            let needs_receipt = upkeep.needs_receipt();
            let operation = Operation::Ring(self.directory.digest(), upkeep);
            if needs_receipt {
                self.outbox.insist(to, operation, self.now);
            } else {
                self.outbox.send(to, operation);
            }
        }
    }
}

pub(crate) enum Hop {
    Member(SocketAddr),
    Host(SocketAddr),
}

/// So many fit in one datagram, beside the values of a few services.
const TARGETS: usize = 48;
const TOLD: usize = 4;
