//! The few lasting links of a member. Those that are *eager* form the tree.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use soapbridge_common::{Entropy, Timestamp};
use soapbridge_mesh::Peers;

use crate::packet::Operation;

#[derive(Debug, Default)]
pub(crate) struct Links(BTreeMap<SocketAddr, Link>);

#[derive(Debug)]
struct Link {
    is_eager: bool,
    heard: Timestamp,
}

impl Links {
    /// Each peer, and whether its link is eager.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        self.0.iter().map(|(&peer, link)| (peer, link.is_eager))
    }

    pub(crate) fn is_eager(&self, peer: SocketAddr) -> bool {
        self.0.get(&peer).is_some_and(|link| link.is_eager)
    }

    pub(crate) fn is_in_tree(&self) -> bool {
        self.iter().any(|(_, is_eager)| is_eager)
    }

    pub(crate) fn note_sign_of_life(&mut self, peer: SocketAddr, now: Timestamp) {
        self.0.entry(peer).and_modify(|link| link.heard = now);
    }

    /// Takes a peer's Link, and returns the answer if one is needed.
    pub(crate) fn handle_link(&mut self, peer: SocketAddr, now: Timestamp) -> Option<Operation> {
        if self.0.contains_key(&peer) {
            return None;
        }
        if self.0.len() >= MOST {
            return Some(Operation::Unlink);
        }
        self.0.insert(peer, Link { is_eager: false, heard: now });
        Some(Operation::Link)
    }

    pub(crate) fn remove(&mut self, peer: SocketAddr) {
        self.0.remove(&peer);
    }

    /// Puts the link to `peer` into the tree. A repair is worth more links than usual.
    pub(crate) fn graft(&mut self, peer: SocketAddr, now: Timestamp) {
        if self.0.len() < 2 * MOST || self.0.contains_key(&peer) {
            self.0.entry(peer).or_insert(Link { is_eager: true, heard: now }).is_eager = true;
        }
    }

    pub(crate) fn prune(&mut self, peer: SocketAddr) {
        self.0.entry(peer).and_modify(|link| link.is_eager = false);
    }

    /// Does a second's upkeep, and returns what to send.
    pub(crate) fn maintain(
        &mut self,
        peers: &mut Peers,
        entropy: &mut Entropy,
        now: Timestamp,
    ) -> Vec<(SocketAddr, Operation)> {
        self.0.retain(|_, link| now.since(link.heard) < SILENCE);
        let mut sends = Vec::new();
        let lazy = Vec::from_iter(self.iter().filter(|(_, is_eager)| !is_eager));
        if let Some(&(peer, _)) =
            lazy.get(entropy.below(lazy.len())).filter(|_| self.0.len() >= MOST - 1)
        {
            self.remove(peer);
            sends.push((peer, Operation::Unlink));
        }
        // Now and then one more, or members that started together would stay among themselves.
        let wanted = FEWEST.saturating_sub(self.0.len()).max(usize::from(entropy.below(16) == 0));
        let invited =
            peers.sample(wanted, None).into_iter().filter(|peer| !self.0.contains_key(peer));
        sends.extend(invited.chain(self.0.keys().copied()).map(|peer| (peer, Operation::Link)));
        sends
    }
}

const FEWEST: usize = 4;
const MOST: usize = 8;
const SILENCE: Duration = Duration::from_secs(6);
