//! How many members there are.
//!
//! Each draws a random number, and all pass on the smallest few that they have heard of lately. The
//! more members, the smaller those are.

use std::time::Duration;

use soapbridge_common::Timestamp;

#[derive(Debug)]
pub(crate) struct Census {
    own: u32,
    /// Ascending, each with when its member was last known to live.
    smallest: Vec<(u32, Timestamp)>,
}

impl Census {
    pub(crate) fn new(own: u32) -> Self {
        Self { own, smallest: Vec::new() }
    }

    pub(crate) fn merge(&mut self, heard: impl Iterator<Item = (u32, Timestamp)>, now: Timestamp) {
        self.smallest.retain(|&(_, at)| now.since(at) < LIFETIME);
        for (number, at) in heard.take(KEPT).chain([(self.own, now)]) {
            match self.smallest.binary_search_by_key(&number, |&(known, _)| known) {
                Ok(index) => self.smallest[index].1 = self.smallest[index].1.max(at),
                Err(index) if now.since(at) < LIFETIME => self.smallest.insert(index, (number, at)),
                Err(_) => {}
            }
        }
        self.smallest.truncate(KEPT);
    }

    pub(crate) fn smallest(&self) -> &[(u32, Timestamp)] {
        &self.smallest
    }

    /// Exact for a few members, and otherwise within about a fifth.
    pub(crate) fn size(&self) -> usize {
        match self.smallest.get(KEPT - 1) {
            Some(&(last, _)) => {
                ((KEPT - 1) as f64 * f64::from(u32::MAX) / f64::from(last)) as usize
            }
            None => self.smallest.len(),
        }
    }
}

const KEPT: usize = 32;
const LIFETIME: Duration = Duration::from_secs(40);
