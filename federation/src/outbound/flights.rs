//! The exchanges with the target that are under way.

use std::collections::BTreeMap;
use std::time::Duration;

use soapbridge_common::Timestamp;

use super::link::Transmit;
use crate::engine::io::ExchangeId;
use crate::engine::streams::is_view;
use crate::message::Place;

#[derive(Debug, Default)]
pub(super) struct Flights {
    /// In the order of their start.
    counted: BTreeMap<ExchangeId, Flight>,
    counted_bytes: usize,
    /// Those to subscribers that are slow to answer. They take no room from the others.
    slow: BTreeMap<ExchangeId, Flight>,
    slow_bytes: usize,
    /// Each exchange with a tree stands for one with each of its relays.
    pub(super) trees: BTreeMap<ExchangeId, Vec<Flight>>,
}

#[derive(Debug)]
pub(super) struct Flight {
    pub(super) stream: u64,
    /// Which of the lane's legs it belongs to.
    pub(super) generation: u64,
    pub(super) transmit: Transmit,
    pub(super) subject: Option<(Place, bool)>,
    pub(super) size: usize,
    pub(super) started: Timestamp,
}

impl Flights {
    pub(super) fn insert(&mut self, id: ExchangeId, flight: Flight) {
        self.counted_bytes += flight.size;
        self.counted.insert(id, flight);
    }

    pub(super) fn remove(&mut self, id: ExchangeId) -> Option<Flight> {
        let counted = self.counted.remove(&id).inspect(|flight| self.counted_bytes -= flight.size);
        counted.or_else(|| self.slow.remove(&id).inspect(|flight| self.slow_bytes -= flight.size))
    }

    pub(super) fn contains(&self, id: ExchangeId) -> bool {
        self.counted.contains_key(&id)
            || self.slow.contains_key(&id)
            || self.trees.contains_key(&id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.counted.is_empty() && self.slow.is_empty() && self.trees.is_empty()
    }

    /// Those that take up room.
    pub(super) fn counted(&self) -> impl Iterator<Item = (ExchangeId, &Flight)> {
        self.counted.iter().map(|(&id, flight)| (id, flight))
    }

    pub(super) fn has_room(&self, connections: usize) -> bool {
        self.counted.len() < connections && self.counted_bytes < MOST_BYTES
    }

    /// When the oldest exchange with a subscriber counts as slow.
    pub(super) fn next_slow(&self) -> Option<Timestamp> {
        let (_, oldest) = self.counted.first_key_value()?;
        let fits = self.slow_bytes + oldest.size <= MOST_SLOW_BYTES && self.slow.len() < MOST_SLOW;
        (fits && is_view(oldest.stream)).then(|| oldest.started + SLOW_AFTER)
    }

    pub(super) fn set_slow_aside(&mut self, now: Timestamp) {
        while self.next_slow().is_some_and(|at| at <= now)
            && let Some((id, flight)) = self.counted.pop_first()
        {
            self.counted_bytes -= flight.size;
            self.slow_bytes += flight.size;
            self.slow.insert(id, flight);
        }
    }
}

/// A request that passes this goes all the same, but no other follows it.
const MOST_BYTES: usize = 32 << 20;
const MOST_SLOW_BYTES: usize = 256 << 20;
/// Each holds a socket.
const MOST_SLOW: usize = 10_000;
const SLOW_AFTER: Duration = Duration::from_millis(250);
