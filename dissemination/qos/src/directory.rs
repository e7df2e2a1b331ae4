//! Which points there are, and which host holds each.
//!
//! Every member has a copy of the charter. Copies merge to the same result in any order, and each
//! member derives the same seats from it, so nothing has to be elected.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::layout::Layout;
use crate::record::digest;
use crate::table::Peer;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Charter {
    hosts: BTreeMap<SocketAddr, Standing>,
    layout: Arc<Layout>,
}

/// The greater prevails, so a host refutes its own death with a higher term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) term: u64,
    pub(crate) is_gone: bool,
}

/// A host in one term. In its next it may have forgotten everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    pub(crate) address: SocketAddr,
    term: u64,
}

/// Where a member's subscriptions belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Homes {
    /// The host of the point before it.
    pub(crate) serving: Seat,
    /// The host of the point after it, which also takes its requests.
    pub(crate) replica: Seat,
}

#[derive(Debug)]
pub(crate) struct Directory {
    charter: Arc<Charter>,
    digest: u64,
    /// One for each point, or none while no host is known.
    seats: Vec<Seat>,
}

impl Directory {
    pub(crate) fn new(layout: Layout) -> Self {
        let charter = Arc::new(Charter { hosts: BTreeMap::new(), layout: Arc::new(layout) });
        Self { digest: digest(&charter), charter, seats: Vec::new() }
    }

    pub(crate) fn charter(&self) -> &Arc<Charter> {
        &self.charter
    }

    pub(crate) fn digest(&self) -> u64 {
        self.digest
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.charter.layout
    }

    pub(crate) fn standing(&self, host: SocketAddr) -> Option<Standing> {
        self.charter.hosts.get(&host).copied()
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = Seat> {
        let live = self.charter.hosts.iter().filter(|(_, standing)| !standing.is_gone);
        live.map(|(&address, standing)| Seat { address, term: standing.term })
    }

    /// The host of the point with this index.
    pub(crate) fn host(&self, point: usize) -> Option<SocketAddr> {
        self.seats.get(point).map(|seat| seat.address)
    }

    pub(crate) fn homes(&self, member: u64) -> Option<Homes> {
        let serving = *self.seats.get(self.layout().before(member))?;
        Some(Homes { serving, replica: self.seats[self.after(member)] })
    }

    /// The index of the point after `member`. Points that would fail with the one before are
    /// skipped.
    pub(crate) fn after(&self, member: u64) -> usize {
        let (before, count) = (self.layout().before(member), self.layout().points.len());
        let mut following = (1..count).map(|step| (before + step) % count);
        following.find(|&at| self.host(at) != self.host(before)).unwrap_or((before + 1) % count)
    }

    pub(crate) fn set_standing(&mut self, host: SocketAddr, standing: Standing) {
        let layout = self.charter.layout.clone();
        self.merge(&Charter { hosts: [(host, standing)].into(), layout });
    }

    pub(crate) fn dismiss(&mut self, host: SocketAddr) {
        if let Some(standing) = self.standing(host) {
            self.set_standing(host, Standing { is_gone: true, ..standing });
        }
    }

    pub(crate) fn set_layout(&mut self, layout: Layout) {
        self.merge(&Charter { hosts: BTreeMap::new(), layout: Arc::new(layout) });
    }

    pub(crate) fn merge(&mut self, other: &Charter) {
        let mut merged = Charter::clone(&self.charter);
        for (&host, &standing) in &other.hosts {
            let known = merged.hosts.entry(host).or_insert(standing);
            *known = standing.max(*known);
        }
        if merged.hosts.len() > MOST_HOSTS {
            let mut hosts = Vec::from_iter(merged.hosts);
            hosts.sort_by_key(|(_, standing)| (standing.is_gone, Reverse(standing.term)));
            merged.hosts = hosts.into_iter().take(MOST_HOSTS).collect();
        }
        let rank = |layout: &Layout| (layout.generation, digest(layout));
        if other.layout != merged.layout
            && other.layout.is_sound()
            && rank(&other.layout) > rank(&merged.layout)
        {
            merged.layout = other.layout.clone();
        }
        if merged != *self.charter {
            (self.digest, self.charter) = (digest(&merged), Arc::new(merged));
            self.seats = self.assign();
        }
    }

    /// Rendezvous hashing with even shares, which keeps neighbouring points apart where it can.
    fn assign(&self) -> Vec<Seat> {
        let mut hosts = Vec::from_iter(self.hosts().map(|it| (it, Peer::at(it.address).id, 0)));
        let share = self.layout().points.len().div_ceil(hosts.len().max(1));
        let mut seats = Vec::new();
        for point in &self.layout().points {
            let best = hosts.iter_mut().max_by_key(|(seat, id, held)| {
                (*held < share, seats.last() != Some(seat), (id ^ point.id).wrapping_mul(SCATTER))
            });
            if let Some((seat, _, held)) = best {
                *held += 1;
                seats.push(*seat);
            }
        }
        seats
    }
}

/// Those that have gone are forgotten first.
const MOST_HOSTS: usize = 128;
/// Fibonacci hashing.
const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
