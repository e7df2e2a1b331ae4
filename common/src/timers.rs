use std::collections::{BTreeMap, BTreeSet};

use crate::Timestamp;

/// One deadline for each of many keys.
///
/// A deadline only ever moves earlier. An owner that is woken too soon sets its timer again, which
/// is cheaper than moving the timer at every message.
#[derive(Debug)]
pub struct Timers<K> {
    by_time: BTreeSet<(Timestamp, K)>,
    by_key: BTreeMap<K, Timestamp>,
}

impl<K: Copy + Ord> Timers<K> {
    /// Has `key` fall due at `at`, unless it does so sooner.
    pub fn wake_by(&mut self, key: K, at: Timestamp) {
        if self.by_key.get(&key).is_none_or(|&set| at < set) {
            self.cancel(key);
            self.by_key.insert(key, at);
            self.by_time.insert((at, key));
        }
    }

    /// Takes `key` out.
    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    /// Takes out the keys that are due.
    pub fn take_due(&mut self, now: Timestamp) -> Vec<K> {
        let due = self.by_time.iter().take_while(|(at, _)| *at <= now).map(|&(_, key)| key);
        let due: Vec<K> = due.collect();
        due.iter().for_each(|&key| self.cancel(key));
        due
    }

    /// The first deadline.
    pub fn next(&self) -> Option<Timestamp> {
        self.by_time.first().map(|&(at, _)| at)
    }
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: BTreeMap::new() }
    }
}
