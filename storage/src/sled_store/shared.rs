//! What the callers, the writer and the maintenance thread of a store share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, RwLock};

use super::Options;
use super::overlay::Overlay;
use crate::index::Index;
use crate::journal::{Journal, Tail};
use crate::{Batch, Commit, Completer, Error};

/// Whoever holds two locks takes `index` or `writes` first, and `overlay` second.
pub(super) struct Shared {
    pub(super) options: Options,
    pub(super) segment_len: u64,
    pub(super) journal: Arc<Journal>,
    /// The index, or why there is none at present. Only the maintenance thread changes it.
    pub(super) index: RwLock<Result<Index, Error>>,
    pub(super) overlay: RwLock<Overlay>,
    pub(super) writes: Inbox<Writes>,
    pub(super) chores: Inbox<Chores>,
    pub(super) health: Mutex<Health>,
    /// Set by the writer, cleared by the maintenance thread, which thus sees idle spells.
    pub(super) has_committed: AtomicBool,
    pub(super) is_closed: AtomicBool,
}

impl Shared {
    pub(super) fn check_open(&self) -> Result<(), Error> {
        if self.is_closed.load(Ordering::Acquire) { Err(Error::Closed) } else { Ok(()) }
    }

    pub(super) fn with_index<T>(
        &self,
        read: impl FnOnce(&Index) -> Result<T, Error>,
    ) -> Result<T, Error> {
        read(self.index.read().as_ref().map_err(Error::clone)?)
    }

    /// Asks for a round of maintenance, and returns its outcome.
    pub(super) fn request_maintenance(&self, prepare: impl FnOnce(&mut Chores)) -> Commit {
        let (done, completer) = Commit::pending();
        self.chores.post(|chores| {
            if !chores.is_closing {
                prepare(chores);
                chores.waiting.push(completer);
            }
        });
        done
    }

    /// Measures free space for [`Health`], and returns whether it is under the reserve.
    pub(super) fn check_space(&self) -> bool {
        // If the disk cannot even be measured, the next write will report why.
        let is_low = self.journal.space().is_ok_and(|space| space.is_under_reserve());
        let path = self.journal.path();
        self.health.lock().space = is_low.then(|| Error::DiskFull { path: path.to_owned() });
        is_low
    }
}

/// Work for one thread, and the means to wake it.
#[derive(Default)]
pub(super) struct Inbox<T> {
    pub(super) contents: Mutex<T>,
    pub(super) changed: Condvar,
}

impl<T> Inbox<T> {
    pub(super) fn post(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.contents.lock());
        self.changed.notify_one();
    }
}

/// Work for the writer.
#[derive(Default)]
pub(super) struct Writes {
    /// Left here while the writer has nothing to do, for a caller to borrow.
    pub(super) tail: Option<Tail>,
    pub(super) batches: VecDeque<(Batch, Completer)>,
    pub(super) moves: Option<(Vec<Move>, Completer)>,
    /// A segment to seal early, so that it can be reclaimed.
    pub(super) seal: Option<u64>,
    pub(super) is_closing: bool,
}

/// A value that compaction copies to the end of the journal.
pub(super) struct Move {
    pub(super) key: Box<[u8]>,
    pub(super) value: Bytes,
    pub(super) checksum: u32,
}

/// Work for the maintenance thread.
#[derive(Default)]
pub(super) struct Chores {
    pub(super) is_due: bool,
    pub(super) index_failed: bool,
    pub(super) waiting: Vec<Completer>,
    /// Set once the writer has stopped.
    pub(super) is_closing: bool,
}

/// Each reason to refuse new work. Whoever sets one clears it.
#[derive(Default)]
pub(super) struct Health {
    pub(super) writer: Option<Error>,
    pub(super) maintenance: Option<Error>,
    space: Option<Error>,
}

impl Health {
    pub(super) fn check(&self) -> Result<(), Error> {
        let reason = self.writer.as_ref().or(self.maintenance.as_ref()).or(self.space.as_ref());
        reason.cloned().map_or(Ok(()), Err)
    }
}
