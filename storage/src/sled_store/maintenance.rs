//! The thread that takes checkpoints, repairs the index and reclaims space, apart from commits.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use parking_lot::RwLockWriteGuard;

use super::compaction::{self, Pressure};
use super::overlay::Frozen;
use super::shared::{Chores, Shared};
use crate::Error;
use crate::index::{Index, Restore};
use crate::journal::Position;

pub(super) struct Maintenance {
    shared: Arc<Shared>,
    /// The position of the last checkpoint. The overlay has every change after it.
    indexed: Position,
    /// The checkpoint at which the index was last rebuilt to make it smaller.
    shrunk_at: Option<Position>,
    index_failed: bool,
    is_idle: bool,
    next_tick: Instant,
    /// After a failure, the writer's calls for a checkpoint go unanswered until the next tick.
    is_failing: bool,
}

impl Maintenance {
    /// Brings up the index. On a full disk the store opens without, and gets it once there is room.
    pub(super) fn new(shared: Arc<Shared>) -> Result<Self, Error> {
        let indexed = shared.overlay.read().end();
        let mut maintenance = Self {
            next_tick: Instant::now() + shared.options.interval,
            shared,
            indexed,
            shrunk_at: None,
            index_failed: false,
            is_idle: false,
            is_failing: false,
        };
        match maintenance.replace_index(|restore| restore.reopen_or_rebuild()) {
            outcome @ (Ok(()) | Err(Error::DiskFull { .. })) => maintenance.report(&outcome),
            Err(error) => return Err(error),
        }
        Ok(maintenance)
    }

    /// Works until the writer has stopped, then takes a last checkpoint.
    pub(super) fn run(mut self) -> Result<(), Error> {
        loop {
            let chores = self.wait_for_chores();
            self.index_failed |= chores.index_failed;
            if chores.is_closing {
                return self.finish();
            }
            let started = Instant::now();
            let outcome = self.work();
            if outcome.is_err() {
                // A rebuild that keeps failing must not keep a core busy.
                self.next_tick = self.next_tick.max(Instant::now() + started.elapsed() * 4);
            }
            self.report(&outcome);
            for completer in chores.waiting {
                completer.complete(outcome.clone());
            }
        }
    }

    fn wait_for_chores(&mut self) -> Chores {
        let inbox = &self.shared.chores;
        let mut chores = inbox.contents.lock();
        inbox.changed.wait_while_until(
            &mut chores,
            |chores| {
                let is_due = chores.is_due && !self.is_failing;
                !is_due && !chores.is_closing && chores.waiting.is_empty()
            },
            self.next_tick,
        );
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + self.shared.options.interval;
            self.is_idle = !self.shared.has_committed.swap(false, Ordering::Relaxed);
        }
        let is_closing = chores.is_closing;
        mem::replace(&mut chores, Chores { is_closing, ..Chores::default() })
    }

    fn work(&mut self) -> Result<(), Error> {
        let pressure = Pressure {
            is_idle: self.is_idle && !self.shared.has_committed.load(Ordering::Relaxed),
            is_low_on_space: self.shared.check_space(),
        };
        if self.index_failed {
            self.replace_index(|restore| restore.reopen_or_rebuild())?;
        }
        self.checkpoint()?;
        self.drop_dead_segments()?;
        match compaction::step(&self.shared, self.indexed, pressure) {
            Ok(true) => self.shared.chores.post(|chores| chores.is_due = true),
            Ok(false) if pressure.is_idle => self.shrink_index()?,
            Ok(false) | Err(Error::Closed) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Error> {
        let end = self.shared.overlay.read().end();
        self.shared.journal.record_progress(end, self.indexed)?;
        // The journal is complete without the index, which the next start repairs.
        if self.index_failed {
            return Ok(());
        }
        self.checkpoint()?;
        self.drop_dead_segments()?;
        self.shared.journal.record_progress(end, self.indexed)?;
        let index = mem::replace(&mut *self.shared.index.write(), Err(Error::Closed));
        index?.close(&self.shared.journal)
    }

    /// Moves into the index everything that was committed before the call.
    fn checkpoint(&mut self) -> Result<(), Error> {
        let end = self.shared.overlay.read().end();
        while self.indexed < end {
            let frozen = self.shared.overlay.write().freeze();
            // The writer may be waiting for room in the overlay.
            self.shared.writes.post(|_| {});
            // This comes first so that the index never points at a frame that could be trimmed.
            // It also keeps a full disk from reaching sled, which does not recover from one.
            self.shared.journal.record_progress(frozen.end, self.indexed)?;
            if let Err(error) = self.write_to_index(&frozen) {
                // sled stays poisoned after a failed write, and reads should not wait for a tick.
                self.replace_index(|restore| restore.reopen_or_rebuild())?;
                return Err(error);
            }
            self.indexed = frozen.end;
            self.shared.overlay.write().forget_frozen();
        }
        Ok(())
    }

    fn write_to_index(&self, frozen: &Frozen) -> Result<(), Error> {
        let mut changes = frozen.changes.iter().peekable();
        loop {
            let mut slot = self.shared.index.write();
            let index = slot.as_mut().map_err(|error| error.clone())?;
            // Half a batch may lack keys, so no reader may see the index after a failure.
            let has_more = index
                .apply_some(&mut changes, frozen.end)
                .inspect_err(|error| *slot = Err(error.clone()))?;
            RwLockWriteGuard::unlock_fair(slot);
            if !has_more {
                return self.shared.with_index(|index| index.sync(self.shared.journal.disk()));
            }
        }
    }

    /// Oldest first: a deletion is then never dropped before the value that it deletes.
    fn drop_dead_segments(&self) -> Result<(), Error> {
        let oldest_live = self.shared.with_index(|index| Ok(index.usage().oldest()))?;
        let first = oldest_live.map_or(u64::MAX, |(segment, _)| segment).min(self.indexed.segment);
        let journal = &self.shared.journal;
        journal.drop_before(first.max(journal.manifest().first_segment))
    }

    /// Gives back sled's space after a backlog has drained, when a rebuild takes next to no time.
    fn shrink_index(&mut self) -> Result<(), Error> {
        if self.shrunk_at != Some(self.indexed)
            && self.shared.journal.len_before(self.indexed) <= self.shared.segment_len
            && self.shared.with_index(Index::is_bloated)?
        {
            self.shrunk_at = Some(self.indexed);
            self.replace_index(|restore| restore.rebuild())?;
        }
        Ok(())
    }

    /// Reads that need the index wait meanwhile. Commits go on.
    fn replace_index(
        &mut self,
        open: impl FnOnce(&Restore<'_>) -> Result<Index, Error>,
    ) -> Result<(), Error> {
        let Shared { journal, options, index, .. } = &*self.shared;
        let mut slot = index.write();
        // The old database must let go of its files first.
        *slot = Err(Error::Closed);
        *slot = open(&Restore { journal, cache_size: options.cache_size, target: self.indexed });
        self.index_failed = slot.is_err();
        slot.as_ref().map(drop).map_err(Error::clone)
    }

    fn report(&mut self, outcome: &Result<(), Error>) {
        match outcome {
            Err(error) if !self.is_failing => tracing::error!(%error, "store maintenance failed"),
            Ok(()) if self.is_failing => tracing::info!("store maintenance works again"),
            _ => {}
        }
        self.is_failing = outcome.is_err();
        self.shared.check_space();
        self.shared.health.lock().maintenance = outcome.clone().err();
    }
}

impl Drop for Maintenance {
    /// However maintenance ends, the store closes and nobody is left waiting for it.
    fn drop(&mut self) {
        self.shared.writes.post(|writes| writes.is_closing = true);
        self.shared
            .chores
            .post(|chores| *chores = Chores { is_closing: true, ..Chores::default() });
        *self.shared.index.write() = Err(Error::Closed);
        self.shared.journal.close_segments();
    }
}
