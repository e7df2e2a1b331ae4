//! How a store is opened.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::SledStore;
use crate::Error;
use crate::disk::{Disk, Space, SystemDisk};
use crate::journal::Tuning;

/// Settings for opening a [`SledStore`], from [`SledStore::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) cache_size: u64,
    pub(super) create: bool,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) max_segment_len: u64,
    /// The number of changed keys that starts a checkpoint.
    pub(super) checkpoint_len: usize,
    /// How much of the newest journal is read in full when opening.
    pub(super) verified_len: u64,
    /// The time between checkpoints and checks of free space, when nothing calls for them sooner.
    pub(super) interval: Duration,
    pub(super) tuning: Tuning,
}

impl Options {
    /// Caps the memory for cached parts of the index, roughly. The default is 16 MiB.
    ///
    /// Values are cached by the operating system only.
    pub fn cache_size(mut self, bytes: u64) -> Self {
        self.cache_size = bytes;
        self
    }

    /// Sets whether a missing or empty directory becomes a new store, as it does by default, or
    /// gives [`Error::NotFound`].
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Opens the store in the directory `path`, as [`SledStore::open`] describes.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<SledStore, Error> {
        SledStore::start(self, path.as_ref())
    }

    /// Several segments must fit in the reserve, for compaction to work on a small disk.
    pub(super) fn segment_len(&self, space: Space) -> u64 {
        match space.total {
            0 => self.max_segment_len,
            total => (total / 64).max(64 << 10).min(self.max_segment_len),
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_size: 16 << 20,
            create: true,
            disk: Arc::new(SystemDisk),
            max_segment_len: 16 << 20,
            checkpoint_len: 16 << 10,
            verified_len: 128 << 20,
            interval: Duration::from_secs(1),
            tuning: Tuning { padding_len: 64 << 10, quick: Duration::from_millis(1) },
        }
    }
}
