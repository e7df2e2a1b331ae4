//! The appending end of the journal. Every operation here can be repeated after it fails.

use std::sync::Arc;

use super::{Frame, FrameBuilder, Journal, Position, segment};
use crate::Error;
use crate::disk::NamedFile;

#[derive(Debug)]
pub(crate) struct Tail {
    journal: Arc<Journal>,
    file: NamedFile,
    end: Position,
    /// A failed write may have left bytes beyond `end`.
    has_debris: bool,
    /// The next segment, created but perhaps not yet in the manifest.
    next: Option<NamedFile>,
}

impl Tail {
    pub(super) fn new(journal: Arc<Journal>, file: NamedFile, end: Position) -> Self {
        Self { journal, file, end, has_debris: false, next: None }
    }

    /// Returns the end of the last synced frame.
    pub(crate) fn end(&self) -> Position {
        self.end
    }

    pub(crate) fn start_frame(&self) -> FrameBuilder {
        FrameBuilder::new(self.journal.id, self.end)
    }

    /// Writes and syncs a frame that was started at the present end.
    ///
    /// After a failed sync the kernel may mark pages clean that it never wrote, and a second sync
    /// would succeed without them. So a failure takes the frame off, to be written again in full.
    pub(crate) fn append(&mut self, frame: &Frame) -> Result<(), Error> {
        self.clear_debris()?;
        if let Err(error) = self.write_and_sync(frame) {
            self.has_debris = true;
            // This gives the space back at once. If it fails too, the next operation repeats it.
            let _ = self.file.truncate(self.end.offset);
            return Err(error);
        }
        self.end = self.end.plus(frame.len);
        Ok(())
    }

    /// Seals the segment and starts the next. After a failure, nothing may be appended until a
    /// repeat succeeds, because the next segment may already hold the length of this one.
    pub(crate) fn roll(&mut self) -> Result<(), Error> {
        self.clear_debris()?;
        let journal = &*self.journal;
        let start = Position::start_of(self.end.segment + 1);
        let next = match self.next.take() {
            Some(next) => next,
            None => segment::create(
                journal.disk(),
                &journal.path,
                journal.id,
                start.segment,
                self.end.offset,
            )?,
        };
        // The manifest names a segment before it has frames, so that its loss cannot go unseen.
        if let Err(error) = journal.update_manifest(|manifest| manifest.synced = start) {
            self.next = Some(next);
            return Err(error);
        }
        journal.sealed.lock().insert(self.end.segment, self.end.offset);
        (self.file, self.end) = (next, start);
        Ok(())
    }

    fn write_and_sync(&self, frame: &Frame) -> Result<(), Error> {
        let mut offset = self.end.offset;
        for piece in &frame.pieces {
            self.journal.disk.write(&self.file, offset, piece)?;
            offset += piece.len() as u64;
        }
        self.journal.disk.sync(&self.file)
    }

    fn clear_debris(&mut self) -> Result<(), Error> {
        if self.has_debris {
            self.file.truncate(self.end.offset)?;
            self.journal.disk.sync(&self.file)?;
            self.has_debris = false;
        }
        Ok(())
    }
}
