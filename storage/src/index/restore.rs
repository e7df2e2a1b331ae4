//! Brings up an index that agrees with the journal: the one on disk if it is sound, or a new one.

use std::io;
use std::path::PathBuf;

use super::database::{self, Database};
use super::page::Cursor;
use super::{Changes, Index, PAGE_PREFIX, SUMMARY_KEY, Summary, Usage, seal};
use crate::Error;
use crate::journal::{INDEX_NAME, Journal, Position};

/// No index of the store may be open while this is used.
pub(crate) struct Restore<'a> {
    pub(crate) journal: &'a Journal,
    pub(crate) cache_size: u64,
    /// The synced position that the index must reach.
    pub(crate) target: Position,
}

impl Restore<'_> {
    pub(crate) fn reopen_or_rebuild(&self) -> Result<Index, Error> {
        // An index must never point at a frame that a later start could trim as torn.
        self.journal.record_progress(self.target, Position::default())?;
        if self.path().exists() {
            match self.reopen().and_then(|index| self.catch_up(index)) {
                Ok(index) => return Ok(index),
                Err(error @ Error::DiskFull { .. }) => return Err(error),
                Err(error) => tracing::warn!(%error, "rebuilding the index from the journal"),
            }
        }
        self.rebuild()
    }

    pub(crate) fn rebuild(&self) -> Result<Index, Error> {
        let start = self.journal.start();
        if self.path().exists() {
            // The old index may be the only way past damage in the journal, so it goes last.
            self.journal.verify(start, self.target)?;
            database::remove(&self.path())?;
        }
        self.catch_up(Index {
            database: Database::open(&self.path(), self.cache_size)?,
            summary: Summary { store_id: self.journal.id(), position: start, ..Summary::default() },
            usage: Usage::default(),
        })
    }

    fn reopen(&self) -> Result<Index, Error> {
        seal::check_and_remove(self.journal.disk(), &self.path())?;
        let database = Database::open(&self.path(), self.cache_size)?;
        let (summary, usage) = database.run("verify", |db| self.survey(db))?;
        Ok(Index { database, summary, usage })
    }

    /// Reads every page, and checks them against the summary and the summary against the journal.
    fn survey(&self, db: &sled::Db) -> io::Result<(Summary, Usage)> {
        let claimed = db.get(SUMMARY_KEY)?.and_then(|bytes| Summary::decode(&bytes));
        let claimed = claimed.ok_or_else(|| io::Error::other("it has no summary"))?;
        let mut actual = Summary {
            store_id: self.journal.id(),
            position: claimed.position,
            ..Summary::default()
        };
        let mut usage = Usage::default();
        // A map of the segments would take most of the time, as neighbouring keys can lie anywhere.
        let segments = self.journal.start().segment..=self.journal.manifest().synced.segment;
        let mut live_lens = vec![0; segments.clone().count()];
        let mut newest = claimed.position;
        for entry in db.range(PAGE_PREFIX..) {
            let (bound, page) = entry?;
            actual.add_page(&bound, &page);
            let mut cursor = Cursor::new(&page);
            while let Some((key, place)) = cursor.next_entry()? {
                match segments.contains(&place.at.segment) {
                    true => {
                        live_lens[(place.at.segment - segments.start()) as usize] +=
                            place.record_len(key)
                    }
                    false => usage.add(key, place),
                }
                newest = newest.max(place.at);
            }
        }
        usage.0.extend(segments.zip(live_lens).filter(|&(_, len)| len > 0));
        if actual != claimed {
            return Err(io::Error::other("it does not match its summary"));
        }
        if claimed.position < self.journal.start() || newest > self.journal.manifest().synced {
            return Err(io::Error::other("it is older or newer than the journal"));
        }
        Ok((actual, usage))
    }

    fn catch_up(&self, mut index: Index) -> Result<Index, Error> {
        let from = index.summary.position;
        let mut changes = Changes::new();
        self.journal.replay(from, self.target, |frame, end| {
            changes.extend(frame);
            if changes.len() >= REPLAY_BATCH_LEN {
                apply_all(&mut index, &std::mem::take(&mut changes), end)?;
            }
            Ok(())
        })?;
        apply_all(&mut index, &changes, self.target.max(from))?;
        index.sync(self.journal.disk())?;
        Ok(index)
    }

    fn path(&self) -> PathBuf {
        self.journal.path().join(INDEX_NAME)
    }
}

fn apply_all(index: &mut Index, changes: &Changes, position: Position) -> Result<(), Error> {
    let mut changes = changes.iter().peekable();
    while index.apply_some(&mut changes, position)? {}
    Ok(())
}

/// Bounds the memory of a replay.
const REPLAY_BATCH_LEN: usize = 32 << 10;
