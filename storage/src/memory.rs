//! A store without a disk.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound::{Excluded, Included};

use bytes::Bytes;
use parking_lot::RwLock;

use crate::{Batch, Commit, Error, Store};

/// A [`Store`] that forgets everything when dropped, for tests and simulations.
///
/// Commits complete at once.
#[derive(Default)]
pub struct MemoryStore {
    entries: RwLock<BTreeMap<Bytes, Bytes>>,
}

impl MemoryStore {
    /// Returns an empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Store for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        Ok(self.entries.read().get(key).cloned())
    }

    fn keys(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Bytes>, Error> {
        if from >= to {
            return Ok(Vec::new());
        }
        let entries = self.entries.read();
        let range = entries.range::<[u8], _>((Included(from), Excluded(to)));
        Ok(range.take(limit).map(|(key, _)| key.clone()).collect())
    }

    fn commit(&self, batch: Batch) -> Commit {
        if let Err(error) = batch.check_limits() {
            return Commit::ready(Err(error));
        }
        let mut entries = self.entries.write();
        for (key, value) in batch.iter() {
            match value {
                Some(value) => entries.insert(key.clone(), value.clone()),
                None => entries.remove(key),
            };
        }
        Commit::ready(Ok(()))
    }

    fn health(&self) -> Result<(), Error> {
        Ok(())
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Values are message bodies, which must stay out of logs.
        formatter.debug_struct("MemoryStore").field("keys", &self.entries.read().len()).finish()
    }
}
