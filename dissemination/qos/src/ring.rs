//! The Chord ring: joining, repair, and the tables of this member and of its points.
//!
//! A table takes in only a member that has just been heard from. One that is merely heard of gets a
//! ping, so the dead cannot return by being passed around.

use std::collections::BTreeMap;
use std::iter::once;
use std::net::SocketAddr;
use std::time::Duration;

use soapbridge_common::{Entropy, Timestamp};

use crate::packet::{MOST_HOPS, Upkeep};
use crate::table::{Peer, SUCCESSORS, Table};

#[derive(Debug)]
pub(crate) struct Ring {
    me: Peer,
    pub(crate) own: Table,
    points: Vec<Table>,
    pub(crate) predecessor: Option<Peer>,
    /// In rounds. A live predecessor pings in each.
    predecessor_silence: u8,
    contacts: Vec<SocketAddr>,
    /// Pings in a row that a neighbour has not answered.
    unanswered: BTreeMap<SocketAddr, u8>,
    /// Since it last was alone.
    rounds: usize,
    next_round: Timestamp,
    next_check: Timestamp,
    entropy: Entropy,
    pub(crate) sends: Vec<(SocketAddr, Upkeep)>,
}

impl Ring {
    pub(crate) fn new(me: Peer, entropy: Entropy, now: Timestamp) -> Self {
        Self {
            me,
            own: Table::new(me.id),
            points: Vec::new(),
            predecessor: None,
            predecessor_silence: 0,
            contacts: Vec::new(),
            unanswered: BTreeMap::new(),
            rounds: 0,
            next_round: now,
            next_check: Timestamp::MAX,
            entropy,
            sends: Vec::new(),
        }
    }

    pub(crate) fn set_contacts(&mut self, contacts: &[SocketAddr], now: Timestamp) {
        let had_none = self.contacts.is_empty();
        let others = contacts.iter().copied().filter(|&contact| contact != self.me.address);
        self.contacts = others.take(MOST_CONTACTS).collect();
        if had_none && !self.contacts.is_empty() {
            self.next_round = now;
        }
    }

    /// Keeps a table for each of these points, and for no other.
    pub(crate) fn set_points(&mut self, ids: &[u64]) {
        self.points.retain(|table| ids.contains(&table.origin));
        for &id in ids {
            if self.point(id).is_none() {
                let mut table = Table::new(id);
                self.own.peers().iter().chain([&self.me]).for_each(|&peer| table.insert(peer));
                self.points.push(table);
                self.look_up(id);
            }
        }
    }

    pub(crate) fn point(&self, id: u64) -> Option<&Table> {
        self.points.iter().find(|table| table.origin == id)
    }

    pub(crate) fn handle(&mut self, from: SocketAddr, upkeep: Upkeep) {
        match upkeep {
            Upkeep::Ping { id, depth, wants_successors } => {
                // The answer comes first, so that a newcomer learns whom it has displaced.
                self.pong(from, depth, wants_successors);
                self.admit(Peer { id, address: from });
            }
            Upkeep::Pong { id, depth, predecessor, successors } => {
                let peer = Peer { id, address: from };
                if depth == FOUND && self.own.place_for(id) == Some(0) {
                    self.ping(from, FOUND + 1, false);
                }
                self.admit(peer);
                let heard_of = predecessor.into_iter().chain(successors).take(SUCCESSORS + 1);
                heard_of.for_each(|peer| self.consider(peer, depth));
            }
            Upkeep::Find { asker, is_last: true, .. } => self.pong(asker, FOUND, true),
            Upkeep::Find { target, asker, hops, .. } => self.find(target, asker, hops),
            Upkeep::Goodbye => self.evict(from),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Timestamp) {
        if now < self.poll_timeout() {
            return;
        }
        self.next_check = if self.unanswered.is_empty() { Timestamp::MAX } else { now + RECHECK };
        for (address, count) in std::mem::take(&mut self.unanswered) {
            if count < PINGS {
                self.unanswered.insert(address, count + 1);
                self.ping(address, 0, true);
            } else {
                self.evict(address);
            }
        }
        if now >= self.next_round {
            self.stabilize();
            // The longer a newcomer is alone, the more join it and not the ring.
            let is_joining = self.rounds == 0 && !self.contacts.is_empty();
            self.next_round = now + if is_joining { RECHECK } else { ROUND };
            self.try_contacts();
        }
    }

    pub(crate) fn poll_timeout(&self) -> Timestamp {
        self.next_round.min(self.next_check)
    }

    /// Pings a neighbour until it answers or is evicted.
    pub(crate) fn check(&mut self, address: SocketAddr, wants_successors: bool) {
        if address != self.me.address && !self.unanswered.contains_key(&address) {
            self.unanswered.insert(address, 1);
            self.ping(address, 0, wants_successors);
        }
    }

    pub(crate) fn ping(&mut self, to: SocketAddr, depth: u8, wants_successors: bool) {
        self.sends.push((to, Upkeep::Ping { id: self.me.id, depth, wants_successors }));
    }

    pub(crate) fn leave(&mut self) {
        let neighbours = self.own.peers().iter().chain(&self.predecessor);
        self.sends.extend(neighbours.map(|peer| (peer.address, Upkeep::Goodbye)));
    }

    /// Chord's stabilize, fix_fingers and check_predecessor.
    fn stabilize(&mut self) {
        self.predecessor_silence = self.predecessor_silence.saturating_add(1);
        self.predecessor.take_if(|_| self.predecessor_silence > PREDECESSOR_ROUNDS);
        self.rounds = if self.own.peers().is_empty() { 0 } else { self.rounds + 1 };
        for at in 0..=self.points.len() {
            let table = self.points.get(at).unwrap_or(&self.own);
            let Some(&first) = table.peers().first() else { continue };
            let in_turn = table.peers()[self.rounds % table.peers().len()];
            // Points are few, and every notification starts from their tables.
            let is_point = at < self.points.len();
            let mut targets = Vec::new();
            if is_point || self.rounds == 1 {
                targets = table.finger_targets();
                targets.extend(is_point.then_some(table.origin));
            } else if self.rounds.is_multiple_of(LOOKUP_ROUNDS) {
                let all = table.finger_targets();
                targets.extend(all.get(self.entropy.below(all.len())));
            }
            self.check(first.address, true);
            self.check(in_turn.address, false);
            targets.into_iter().for_each(|target| self.look_up(target));
        }
    }

    /// Asks a contact for this member's successor. That joins a ring, and merges two.
    fn try_contacts(&mut self) {
        if self.rounds > 2 && self.entropy.below(LOOKUP_ROUNDS) > 0 && !self.is_small() {
            return;
        }
        let first = self.entropy.below(self.contacts.len());
        let count = self.contacts.len().min(if self.is_small() { 4 } else { 1 });
        for &contact in self.contacts.iter().cycle().skip(first).take(count) {
            let (target, asker) = (self.me.id, self.me.address);
            self.sends.push((contact, Upkeep::Find { target, asker, hops: 0, is_last: false }));
        }
    }

    fn is_small(&self) -> bool {
        self.own.peers().len() < SUCCESSORS
    }

    fn look_up(&mut self, target: u64) {
        self.find(target, self.me.address, 0);
    }

    fn find(&mut self, target: u64, asker: SocketAddr, hops: u8) {
        // The asker is passed over: it wants to know what the others know.
        let before = self.own.towards(target).find(|peer| peer.address != asker);
        let after = self.own.peers().iter().copied().find(|peer| peer.address != asker);
        if before.is_none() && hops > 0 && self.own.place_for(Peer::at(asker).id) == Some(0) {
            // Otherwise a crowd that joins in one gap would be found one predecessor at a time.
            self.ping(asker, FOUND + 1, false);
        }
        match before.or(after) {
            Some(next) if target != self.me.id && hops < MOST_HOPS => {
                let is_last = before.is_none();
                self.sends
                    .push((next.address, Upkeep::Find { target, asker, hops: hops + 1, is_last }));
            }
            _ => self.pong(asker, FOUND, true),
        }
    }

    fn pong(&mut self, to: SocketAddr, depth: u8, with_successors: bool) {
        let successors = if with_successors { self.own.successors().to_vec() } else { Vec::new() };
        let (id, predecessor) = (self.me.id, self.predecessor);
        self.sends.push((to, Upkeep::Pong { id, depth, predecessor, successors }));
    }

    fn admit(&mut self, peer: Peer) {
        if peer.address == self.me.address || peer.id == self.me.id {
            return;
        }
        self.unanswered.remove(&peer.address);
        if let (Some(0), Some(old)) = (self.own.place_for(peer.id), self.own.peers().first()) {
            // The two may be of different rings. Introducing them runs along both like a zip.
            let find = Upkeep::Find { target: old.id, asker: old.address, hops: 1, is_last: false };
            self.sends.push((peer.address, find));
        }
        once(&mut self.own).chain(&mut self.points).for_each(|table| table.insert(peer));
        if self.predecessor == Some(peer) || self.is_nearer_behind(peer) {
            (self.predecessor, self.predecessor_silence) = (Some(peer), 0);
        }
    }

    /// Follows up on a member that a pong names.
    fn consider(&mut self, peer: Peer, depth: u8) {
        if peer.id == self.me.id || depth > FOUND {
            return;
        }
        let mut tables = once(&self.own).chain(&self.points);
        match tables.find_map(|table| Some((table, table.place_for(peer.id)?))) {
            // Walking back one predecessor at a time could take as many steps as there are members.
            Some((table, _)) if depth == FOUND - 1 => {
                let (target, asker) = (table.target_for(peer.id), self.me.address);
                let find = Upkeep::Find { target, asker, hops: 0, is_last: false };
                self.sends.push((peer.address, find));
            }
            Some((_, place)) => self.ping(peer.address, depth + 1, place == 0),
            None if self.is_nearer_behind(peer) => self.ping(peer.address, FOUND + 1, false),
            None => {}
        }
    }

    fn is_nearer_behind(&self, peer: Peer) -> bool {
        let gap = |peer: Peer| self.me.id.wrapping_sub(peer.id);
        self.predecessor.is_none_or(|known| gap(peer) < gap(known))
    }

    fn evict(&mut self, address: SocketAddr) {
        let was_successor = self.own.peers().first().is_some_and(|peer| peer.address == address);
        self.predecessor.take_if(|peer| peer.address == address);
        once(&mut self.own).chain(&mut self.points).for_each(|table| table.remove(address));
        if was_successor {
            // All at once, in case several in a row have failed.
            for peer in self.own.successors().to_vec() {
                self.check(peer.address, true);
            }
        }
    }
}

impl Upkeep {
    /// A lookup takes too many packets to leave to chance. Only its first may be for a dead
    /// contact.
    pub(crate) fn needs_receipt(&self) -> bool {
        match *self {
            Self::Find { hops, .. } => hops > 0,
            Self::Ping { depth, .. } | Self::Pong { depth, .. } => depth >= FOUND,
            Self::Goodbye => false,
        }
    }
}

const ROUND: Duration = Duration::from_secs(1);
const RECHECK: Duration = Duration::from_millis(250);
const PINGS: u8 = 8;
const PREDECESSOR_ROUNDS: u8 = 3;
/// A lookup costs several packets, and a settled ring has little need of it.
const LOOKUP_ROUNDS: usize = 8;
/// The depth of the pong that ends a lookup. Nothing follows from a deeper one.
const FOUND: u8 = 3;
const MOST_CONTACTS: usize = 256;
