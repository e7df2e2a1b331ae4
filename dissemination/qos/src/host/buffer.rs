//! The latest values of every service, and the watch on their providers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use soapbridge_mesh::hash;

use super::SILENT_TICKS;
use crate::overlay::Overlay;
use crate::packet::{Operation, ToHost};
use crate::provider::MOST_PROVIDED;
use crate::record::{Record, digest};

/// One for all the points of a host.
#[derive(Debug, Default)]
pub(crate) struct Buffer {
    /// By the hash of the URI.
    entries: BTreeMap<u64, Entry>,
    /// Each sums up the entries whose keys leave one remainder.
    digests: [u64; BUCKETS],
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) record: Arc<Record>,
    pub(crate) digest: u64,
    /// Ticks since its provider last answered.
    silence: u32,
}

impl Buffer {
    pub(crate) fn get(&self, key: u64) -> Option<&Entry> {
        self.entries.get(&key)
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn digests(&self) -> Vec<u64> {
        self.digests.to_vec()
    }

    /// Takes what is newer in `record`. If there is any, it returns the key.
    pub(super) fn merge(&mut self, record: &Arc<Record>) -> Option<u64> {
        let key = hash(&record.service);
        if !record.is_sound() || record.readings.is_empty() {
            return None;
        }
        let record = match self.entries.get(&key) {
            Some(known) => {
                let mut merged = Record::clone(&known.record);
                merged.merge(record).then(|| Arc::new(merged))?
            }
            None if self.len() < MOST_SERVICES => record.clone(),
            None => {
                let dead = self.entries.iter().filter(|(_, entry)| !entry.record.is_alive());
                let oldest = dead.min_by_key(|(_, entry)| entry.record.latest());
                self.remove(*oldest.filter(|_| record.is_alive())?.0);
                record.clone()
            }
        };
        self.remove(key);
        let entry = Entry { digest: digest(&record), record, silence: 0 };
        self.digests[bucket(key)] ^= entry.digest;
        self.entries.insert(key, entry);
        Some(key)
    }

    /// Sends another host the buckets in which it differs. That makes up for any lost delivery.
    pub(super) fn handle_compare(&self, from: SocketAddr, theirs: &[u64], overlay: &mut Overlay) {
        if self.digests == theirs {
            return;
        }
        let start = overlay.entropy.number();
        let entries = self.entries.range(start..).chain(self.entries.range(..start));
        let differing = entries
            .filter(|&(&key, _)| theirs.get(bucket(key)) != Some(&self.digests[bucket(key)]));
        let records = differing.take(MOST_SENT).map(|(_, entry)| entry.record.clone());
        for records in Vec::from_iter(records).chunks(RECORDS) {
            overlay.outbox.send(from, ToHost::Records(records.to_vec()));
        }
    }

    /// Calls on the providers that this host watches. Returns announcements for those that stay
    /// silent.
    pub(super) fn call_roll(&mut self, may_judge: bool, overlay: &mut Overlay) -> Vec<Arc<Record>> {
        let (mut calls, mut failed) = (BTreeMap::<SocketAddr, Vec<u64>>::new(), Vec::new());
        for (&key, entry) in &mut self.entries {
            let provider = entry.record.provider;
            let watcher = overlay.directory.homes(provider.id).map(|homes| homes.replica.address);
            let is_watched = watcher == Some(overlay.me.address) && entry.record.is_alive();
            entry.silence = match (is_watched, may_judge) {
                (true, true) => entry.silence.saturating_add(1),
                (true, false) => QUIET_TICKS,
                (false, _) => 0,
            };
            match entry.silence {
                ..QUIET_TICKS => {}
                QUIET_TICKS..SILENT_TICKS => calls.entry(provider.address).or_default().push(key),
                _ => failed.push(Arc::new(entry.record.failed())),
            }
        }
        for (provider, keys) in calls {
            for keys in keys.chunks(MOST_PROVIDED) {
                overlay.outbox.send(provider, Operation::RollCall(keys.to_vec()));
            }
        }
        failed
    }

    pub(super) fn handle_present(&mut self, from: SocketAddr, keys: &[u64]) {
        for key in keys {
            let entry = self.entries.get_mut(key);
            if let Some(entry) = entry.filter(|entry| entry.record.provider.address == from) {
                entry.silence = 0;
            }
        }
    }

    fn remove(&mut self, key: u64) {
        if let Some(entry) = self.entries.remove(&key) {
            self.digests[bucket(key)] ^= entry.digest;
        }
    }
}

fn bucket(key: u64) -> usize {
    (key % BUCKETS as u64) as usize
}

const BUCKETS: usize = 32;
/// Then a new service takes the place of a dead one, or is not confirmed.
const MOST_SERVICES: usize = 10_000;
const MOST_SENT: usize = 512;
/// So many usual ones fit in one datagram.
const RECORDS: usize = 8;
/// A provider that has answered is left in peace for so long.
const QUIET_TICKS: u32 = 4;
