//! Chord's successor list and finger table, as one list.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use soapbridge_mesh::hash;

/// A member, and its place on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) id: u64,
    pub(crate) address: SocketAddr,
}

impl Peer {
    pub(crate) fn at(address: SocketAddr) -> Self {
        Self { id: hash(address.to_string()), address }
    }
}

/// The neighbours of a member or a point: the nearest few clockwise, and for each power of two the
/// first that is at least so far away.
#[derive(Debug)]
pub(crate) struct Table {
    pub(crate) origin: u64,
    /// The nearest first.
    peers: Vec<Peer>,
}

impl Table {
    pub(crate) fn new(origin: u64) -> Self {
        Self { origin, peers: Vec::new() }
    }

    pub(crate) fn peers(&self) -> &[Peer] {
        &self.peers
    }

    pub(crate) fn successors(&self) -> &[Peer] {
        &self.peers[..self.peers.len().min(SUCCESSORS)]
    }

    /// The place that `id` would get, if it is new and worth keeping.
    pub(crate) fn place_for(&self, id: u64) -> Option<usize> {
        let at = self.search(id).err()?;
        self.is_useful(at, id).then_some(at)
    }

    pub(crate) fn insert(&mut self, peer: Peer) {
        let Some(at) = self.place_for(peer.id) else { return };
        self.peers.insert(at, peer);
        // It displaces the next finger or the last successor, if anyone.
        let next = (at + 1).max(SUCCESSORS);
        if self.peers.get(next).is_some_and(|peer| !self.is_useful(next, peer.id)) {
            self.peers.remove(next);
        }
    }

    pub(crate) fn remove(&mut self, address: SocketAddr) {
        self.peers.retain(|peer| peer.address != address);
    }

    /// The neighbours at or before `target`, the nearest to it first.
    pub(crate) fn towards(&self, target: u64) -> impl Iterator<Item = Peer> {
        let count = self.search(target).map_or_else(|at| at, |at| at + 1);
        self.peers[..count].iter().rev().copied()
    }

    /// What to look up for the fingers that the successors do not cover.
    pub(crate) fn finger_targets(&self) -> Vec<u64> {
        let covered = self.successors().last().map_or(u64::MAX, |peer| self.distance(peer.id));
        let spans = (0..u64::BITS).rev().map(|power| 1 << power).take_while(|&span| span > covered);
        spans.map(|span| self.origin.wrapping_add(span)).collect()
    }

    /// What to look up for the entry that `id` would be.
    pub(crate) fn target_for(&self, id: u64) -> u64 {
        match self.distance(id).checked_ilog2() {
            Some(power) if self.place_for(id) != Some(0) => self.origin.wrapping_add(1 << power),
            _ => self.origin,
        }
    }

    fn is_useful(&self, at: usize, id: u64) -> bool {
        let magnitude = |id| self.distance(id).leading_zeros();
        at < SUCCESSORS || magnitude(self.peers[at - 1].id) != magnitude(id)
    }

    fn search(&self, id: u64) -> Result<usize, usize> {
        self.peers.binary_search_by_key(&self.distance(id), |peer| self.distance(peer.id))
    }

    fn distance(&self, id: u64) -> u64 {
        id.wrapping_sub(self.origin)
    }
}

/// The ring holds unless so many members in a row fail at once, and even then contacts mend it.
pub(crate) const SUCCESSORS: usize = 6;

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use soapbridge_mesh::simulation::address;

    use super::*;

    #[test]
    fn it_keeps_exactly_the_successors_and_fingers_of_chord() {
        let mut peers = Vec::from_iter((0..500).map(|index| Peer::at(address(index))));
        for origin in [0, 1 << 63, u64::MAX, peers[7].id] {
            let mut table = Table::new(origin);
            peers.iter().for_each(|&peer| table.insert(peer));
            peers.sort_by_key(|peer| peer.id.wrapping_sub(origin));
            let finger =
                |power: u32| peers.iter().find(|it| it.id.wrapping_sub(origin) >= 1u64 << power);
            let expected = peers[..SUCCESSORS].iter().chain((0..64).filter_map(finger));
            assert_eq!(
                BTreeSet::from_iter(table.peers().iter().map(|peer| peer.id)),
                BTreeSet::from_iter(expected.map(|peer| peer.id))
            );
        }
    }
}
