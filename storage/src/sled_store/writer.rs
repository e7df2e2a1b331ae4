//! The thread that appends to the journal, so that all waiting batches share a sync.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::shared::{Move, Shared};
use crate::journal::{Change, Frame, Position, Tail};
use crate::{Batch, Commit, Completer, Error};

pub(super) struct Writer {
    shared: Arc<Shared>,
    /// Batches taken from the inbox that are in no frame yet.
    batches: VecDeque<(Batch, Completer)>,
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, batches: VecDeque::new() }
    }

    /// Writes until the store closes. Fails if it closes while the disk is failing.
    pub(super) fn run(mut self, mut tail: Tail) -> Result<(), Error> {
        loop {
            let turn;
            (tail, turn) = self.wait_for_turn(tail);
            let Some(turn) = turn else { return tail.trim() };
            if let Some((moves, completer)) = turn.moves {
                completer.complete(self.write_moves(&mut tail, &moves));
            }
            if turn.takes_batches {
                self.write_batches(&mut tail)?;
            }
            let end = tail.end();
            if end.offset >= self.shared.segment_len || turn.seal == Some(end.segment) {
                self.persist(0, || tail.roll())?;
                publish(&self.shared, Vec::new(), tail.end());
                self.shared.chores.post(|chores| chores.is_due = true);
            }
        }
    }

    /// There is no turn once the store is closing and all is written.
    fn wait_for_turn(&mut self, mut tail: Tail) -> (Tail, Option<Turn>) {
        let inbox = &self.shared.writes;
        let mut writes = inbox.contents.lock();
        loop {
            self.batches.append(&mut writes.batches);
            let turn = Turn {
                takes_batches: !self.batches.is_empty()
                    && (has_room(&self.shared) || writes.is_closing),
                moves: writes.moves.take(),
                seal: writes.seal.take(),
            };
            if turn.takes_batches || turn.moves.is_some() || turn.seal.is_some() {
                return (tail, Some(turn));
            }
            if writes.is_closing {
                return (tail, None);
            }
            if !self.batches.is_empty() {
                inbox.changed.wait(&mut writes);
                continue;
            }
            writes.tail = Some(tail);
            tail = loop {
                inbox.changed.wait(&mut writes);
                if let Some(tail) = writes.tail.take() {
                    break tail;
                }
            };
        }
    }

    fn write_batches(&mut self, tail: &mut Tail) -> Result<(), Error> {
        let mut builder = tail.start_frame();
        let mut completers = Vec::new();
        // The cap keeps segments near their size, and a frame within what a small disk can take.
        while builder.len() < self.shared.segment_len
            && let Some((batch, completer)) = self.batches.pop_front()
        {
            builder.add_batch(&batch);
            completers.push(completer);
        }
        if let Some(frame) = builder.finish() {
            self.persist(frame.len(), || tail.append(&frame))?;
            publish(&self.shared, frame.changes, tail.end());
            self.shared.has_committed.store(true, Ordering::Relaxed);
        }
        for completer in completers {
            completer.complete(Ok(()));
        }
        Ok(())
    }

    /// Makes one attempt only: compaction must not hold up commits on a failing disk.
    fn write_moves(&self, tail: &mut Tail, moves: &[Move]) -> Result<(), Error> {
        let Some(frame) = self.frame_of_moves(tail, moves) else { return Ok(()) };
        tail.append(&frame)?;
        publish(&self.shared, frame.changes, tail.end());
        Ok(())
    }

    fn frame_of_moves(&self, tail: &Tail, moves: &[Move]) -> Option<Frame> {
        let mut builder = tail.start_frame();
        // No checkpoint runs during a move, so any key changed since it was read is in the overlay.
        for moved in moves {
            if self.shared.overlay.read().get(&moved.key).is_none() {
                builder.put(&moved.key, &moved.value, moved.checksum);
            }
        }
        builder.finish()
    }

    /// Repeats `attempt`, which writes `len` bytes, until it succeeds or the store closes.
    fn persist(
        &self,
        len: u64,
        mut attempt: impl FnMut() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Err(mut error) = attempt() else { return Ok(()) };
        tracing::error!(%error, "cannot write the journal; commits wait until it works again");
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            self.shared.health.lock().writer = Some(error.clone());
            let is_closing = self.pause(delay, &error);
            // A write that cannot fit would only take the last blocks from those who free space.
            let cannot_fit = matches!(error, Error::DiskFull { .. })
                && self.shared.journal.space().is_ok_and(|space| space.free < len);
            if !cannot_fit {
                match attempt() {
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

/// Makes one attempt to write `batch` on this thread, if nothing is ahead of it and it will be
/// quick. If not, gives it back.
pub(super) fn write_in_place(shared: &Shared, batch: Batch) -> Result<Commit, Batch> {
    let len = batch.byte_len();
    let borrowed = {
        let mut writes = shared.writes.contents.lock();
        let is_next = writes.batches.is_empty() && !writes.is_closing && has_room(shared);
        let is_quick = |tail: &mut Tail| tail.is_quick() && tail.end().offset < shared.segment_len;
        writes.tail.take_if(|tail| is_next && len <= MAX_IN_PLACE_LEN && is_quick(tail))
    };
    let Some(mut tail) = borrowed else { return Err(batch) };

    let (commit, completer) = Commit::pending();
    let mut builder = tail.start_frame();
    builder.add_batch(&batch);
    let outcome = builder.finish().map_or(Ok(()), |frame| {
        tail.append(&frame)?;
        publish(shared, frame.changes, tail.end());
        shared.has_committed.store(true, Ordering::Relaxed);
        Ok::<_, Error>(())
    });
    let mut writes = shared.writes.contents.lock();
    writes.tail = Some(tail);
    match outcome {
        Ok(()) => completer.complete(Ok(())),
        // The writer reports the failure, and tries for as long as it takes.
        Err(_) => writes.batches.push_front((batch, completer)),
    }
    if !writes.batches.is_empty()
        || writes.moves.is_some()
        || writes.seal.is_some()
        || writes.is_closing
    {
        shared.writes.changed.notify_one();
    }
    Ok(commit)
}

/// Commits wait when checkpoints fall far behind, which is what bounds the overlay.
fn has_room(shared: &Shared) -> bool {
    shared.overlay.read().recent_len() < MAX_CHECKPOINTS_BEHIND * shared.options.checkpoint_len
}

fn publish(shared: &Shared, changes: Vec<Change>, end: Position) {
    let recent_len = {
        let mut overlay = shared.overlay.write();
        overlay.publish(changes, end);
        overlay.recent_len()
    };
    if recent_len >= shared.options.checkpoint_len {
        shared.chores.post(|chores| chores.is_due = true);
    }
    shared.check_space();
}

struct Turn {
    takes_batches: bool,
    moves: Option<(Vec<Move>, Completer)>,
    seal: Option<u64>,
}

const MAX_CHECKPOINTS_BEHIND: usize = 4;
const MAX_IN_PLACE_LEN: usize = 64 << 10;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(5);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(500);
