//! Values that a lease's holder wrote or read lately. Nobody else can have changed them.

use std::collections::HashMap;

use bytes::Bytes;

#[derive(Default)]
pub(super) struct Cache {
    values: HashMap<Bytes, Bytes>,
    len: usize,
    /// Counts the commits, so that what was read before one is not taken for current after it.
    version: u64,
}

impl Cache {
    pub(super) fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.values.get(key).cloned()
    }

    pub(super) fn version(&self) -> u64 {
        self.version
    }

    /// Takes what a read found that began at `version`.
    pub(super) fn handle_read(&mut self, version: u64, rows: Vec<(Bytes, Bytes)>) {
        if version == self.version {
            rows.into_iter().for_each(|(key, value)| self.set(key, Some(value)));
        }
    }

    pub(super) fn handle_commit(&mut self, changes: impl Iterator<Item = (Bytes, Option<Bytes>)>) {
        self.version += 1;
        changes.for_each(|(key, value)| self.set(key, value));
    }

    fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        self.len -= self.values.remove(&key).map_or(0, |old| old.len() + OVERHEAD);
        let Some(value) = value.filter(|value| value.len() <= MAX_VALUE_LEN) else { return };
        // Most values are read once and soon, so there is little to gain from choosing which to drop.
        if self.len > MAX_LEN {
            self.values.clear();
            self.len = 0;
        }
        self.len += value.len() + OVERHEAD;
        self.values.insert(key, value);
    }
}

const MAX_LEN: usize = 8 << 20;
const MAX_VALUE_LEN: usize = 64 << 10;
/// For the key, the table, and the spare room in a value's buffer.
const OVERHEAD: usize = 1024;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_a_commit_overtook_is_not_kept() {
        let (mut cache, key) = (Cache::default(), Bytes::from("key"));
        let version = cache.version();
        cache.handle_commit([(key.clone(), None)].into_iter());
        cache.handle_read(version, vec![(key.clone(), "old".into())]);
        assert_eq!(cache.get(&key), None);
    }
}
