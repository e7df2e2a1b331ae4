//! The one thread that appends to the journal, so that all waiting batches share a sync.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::shared::{Move, Shared};
use crate::journal::{Change, Frame, Tail};
use crate::{Batch, Completer, Error};

pub(super) struct Writer {
    shared: Arc<Shared>,
    tail: Tail,
    /// Batches taken from the inbox that are in no frame yet.
    batches: VecDeque<(Batch, Completer)>,
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>, tail: Tail) -> Self {
        Self { shared, tail, batches: VecDeque::new() }
    }

    /// Writes until the store closes. Fails if it closes while the disk is failing.
    pub(super) fn run(mut self) -> Result<(), Error> {
        while let Some(turn) = self.wait_for_turn() {
            if let Some((moves, completer)) = turn.moves {
                completer.complete(self.write_moves(&moves));
            }
            if turn.takes_batches {
                self.write_batches()?;
            }
            let end = self.tail.end();
            if end.offset >= self.shared.segment_len || turn.seal == Some(end.segment) {
                self.persist(0, Tail::roll)?;
                self.publish(Vec::new());
                self.shared.chores.post(|chores| chores.is_due = true);
            }
        }
        Ok(())
    }

    fn wait_for_turn(&mut self) -> Option<Turn> {
        let inbox = &self.shared.writes;
        let mut writes = inbox.contents.lock();
        loop {
            self.batches.append(&mut writes.batches);
            // Commits wait when checkpoints fall far behind, which is what bounds the overlay.
            let max_recent_len = MAX_CHECKPOINTS_BEHIND * self.shared.options.checkpoint_len;
            let has_room = self.shared.overlay.read().recent_len() < max_recent_len;
            let turn = Turn {
                takes_batches: !self.batches.is_empty() && (has_room || writes.is_closing),
                moves: writes.moves.take(),
                seal: writes.seal.take(),
            };
            if turn.takes_batches || turn.moves.is_some() || turn.seal.is_some() {
                return Some(turn);
            }
            if writes.is_closing {
                return None;
            }
            inbox.changed.wait(&mut writes);
        }
    }

    fn write_batches(&mut self) -> Result<(), Error> {
        let mut builder = self.tail.start_frame();
        let mut completers = Vec::new();
        // The cap keeps segments near their size, and a frame within what a small disk can take.
        while builder.len() < self.shared.segment_len
            && let Some((batch, completer)) = self.batches.pop_front()
        {
            builder.add_batch(&batch);
            completers.push(completer);
        }
        if let Some(frame) = builder.finish() {
            self.persist(frame.len(), |tail| tail.append(&frame))?;
            self.publish(frame.changes);
            self.shared.has_committed.store(true, Ordering::Relaxed);
        }
        for completer in completers {
            completer.complete(Ok(()));
        }
        Ok(())
    }

    /// Makes one attempt only: compaction must not hold up commits on a failing disk.
    fn write_moves(&mut self, moves: &[Move]) -> Result<(), Error> {
        let Some(frame) = self.frame_of_moves(moves) else { return Ok(()) };
        self.tail.append(&frame)?;
        self.publish(frame.changes);
        Ok(())
    }

    fn frame_of_moves(&self, moves: &[Move]) -> Option<Frame> {
        let mut builder = self.tail.start_frame();
        // No checkpoint runs during a move, so any key changed since it was read is in the overlay.
        for moved in moves {
            if self.shared.overlay.read().get(&moved.key).is_none() {
                builder.put(&moved.key, &moved.value, moved.checksum);
            }
        }
        builder.finish()
    }

    fn publish(&self, changes: Vec<Change>) {
        let recent_len = {
            let mut overlay = self.shared.overlay.write();
            overlay.publish(changes, self.tail.end());
            overlay.recent_len()
        };
        if recent_len >= self.shared.options.checkpoint_len {
            self.shared.chores.post(|chores| chores.is_due = true);
        }
        self.shared.check_space();
    }

    /// Repeats `attempt`, which writes `len` bytes, until it succeeds or the store closes.
    fn persist(
        &mut self,
        len: u64,
        mut attempt: impl FnMut(&mut Tail) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Err(mut error) = attempt(&mut self.tail) else { return Ok(()) };
        tracing::error!(%error, "cannot write the journal; commits wait until it works again");
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            self.shared.health.lock().writer = Some(error.clone());
            let is_closing = self.pause(delay, &error);
            // A write that cannot fit would only take the last blocks from those who free space.
            let cannot_fit = matches!(error, Error::DiskFull { .. })
                && self.shared.journal.space().is_ok_and(|space| space.free < len);
            if !cannot_fit {
                match attempt(&mut self.tail) {
                    Ok(()) => break,
                    Err(latest) => error = latest,
                }
            }
            if is_closing {
                return Err(error);
            }
            delay = (delay * 2).min(MAX_RETRY_DELAY);
        }
        tracing::info!("the journal can be written again");
        self.shared.health.lock().writer = None;
        Ok(())
    }

    /// Waits for `delay`, and returns whether the store is closing.
    fn pause(&self, delay: Duration, error: &Error) -> bool {
        let deadline = Instant::now() + delay;
        let inbox = &self.shared.writes;
        let mut writes = inbox.contents.lock();
        loop {
            // The maintenance thread must stay free to reclaim the space that we are waiting for.
            if let Some((_, completer)) = writes.moves.take() {
                completer.complete(Err(error.clone()));
            }
            if writes.is_closing || inbox.changed.wait_until(&mut writes, deadline).timed_out() {
                return writes.is_closing;
            }
        }
    }
}

impl Drop for Writer {
    /// However the writer ends, no commit is left waiting for it.
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::Release);
        let _abandoned = {
            let mut writes = self.shared.writes.contents.lock();
            writes.is_closing = true;
            (mem::take(&mut writes.batches), writes.moves.take())
        };
        self.shared.chores.post(|chores| chores.is_closing = true);
    }
}

struct Turn {
    takes_batches: bool,
    moves: Option<(Vec<Move>, Completer)>,
    seal: Option<u64>,
}

const MAX_CHECKPOINTS_BEHIND: usize = 4;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(5);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(500);
