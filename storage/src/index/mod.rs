//! The ordered map from each key to the place of its value, kept in sled.
//!
//! Each sled entry is a page of keys, stored under an upper bound of those keys. One more entry,
//! the [`Summary`], changes atomically with the pages and holds a digest of them all. An index
//! that matches its digest is one that was really written, whatever sled made of a damaged log.

mod database;
mod page;
mod restore;
mod seal;

use std::collections::BTreeMap;
use std::io;
use std::iter::Peekable;
use std::ops::ControlFlow;

use bytes::{Buf, BufMut};

use self::database::Database;
use self::page::Cursor;
pub(crate) use self::page::Entry;
pub(crate) use self::restore::Restore;
use crate::Error;
use crate::disk::Disk;
use crate::journal::{INDEX_NAME, Journal, Place, Position};

/// The latest change to each of some keys: the place of its value, or `None` for a deletion.
pub(crate) type Changes = BTreeMap<Box<[u8]>, Option<Place>>;

/// After any error an index must be dropped and [restored](Restore).
pub(crate) struct Index {
    database: Database,
    summary: Summary,
    usage: Usage,
}

impl Index {
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Place>, Error> {
        self.database.run("read", |db| {
            let (_, page) = find_page(db, key)?;
            let mut cursor = Cursor::new(&page);
            while let Some((candidate, place)) = cursor.next_entry()? {
                if candidate >= key {
                    return Ok((candidate == key).then_some(place));
                }
            }
            Ok(None)
        })
    }

    /// Visits the keys from `from` upwards, until `visit` breaks.
    pub(crate) fn scan(
        &self,
        from: &[u8],
        mut visit: impl FnMut(&[u8], Place) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.database.run("read", |db| {
            for page in db.range(bound(from)..).values() {
                let page = page?;
                let mut cursor = Cursor::new(&page);
                while let Some((key, place)) = cursor.next_entry()? {
                    if key >= from && visit(key, place).is_break() {
                        return Ok(());
                    }
                }
            }
            Ok(())
        })
    }

    /// Applies the next few `changes`, which are those up to `position`, and returns whether any
    /// remain. Readers can have their turn between calls.
    ///
    /// The index claims `position` only with the last of them. After a crash before that, the same
    /// changes are replayed, which does no harm.
    pub(crate) fn apply_some<'a>(
        &mut self,
        changes: &mut Peekable<impl Iterator<Item = (&'a Box<[u8]>, &'a Option<Place>)>>,
        position: Position,
    ) -> Result<bool, Error> {
        let Self { database, summary, usage } = self;
        database.run("write", |db| {
            let mut batch = sled::Batch::default();
            for _ in 0..PAGES_PER_BATCH {
                let Some((first, _)) = changes.peek() else { break };
                let (page_bound, page) = find_page(db, first)?;
                let last_key = page_bound.strip_prefix(PAGE_PREFIX);
                let belongs = |key: &[u8]| last_key.is_none_or(|last_key| key <= last_key);
                let own = std::iter::from_fn(|| changes.next_if(|(key, _)| belongs(key)));
                let Some(entries) = merge(&page, own, usage)? else { continue };

                summary.remove_page(&page_bound, &page);
                let mut pages = page::pack(&entries).into_iter().peekable();
                if pages.peek().is_none() {
                    batch.remove(&page_bound);
                }
                while let Some((last_key, page)) = pages.next() {
                    let key =
                        if pages.peek().is_some() { bound(last_key) } else { page_bound.to_vec() };
                    summary.add_page(&key, &page);
                    batch.insert(key, page);
                }
            }
            let has_more = changes.peek().is_some();
            if !has_more {
                summary.position = position;
            }
            batch.insert(SUMMARY_KEY, summary.encode());
            db.apply_batch(batch)?;
            Ok(has_more)
        })
    }

    pub(crate) fn sync(&self, disk: &dyn Disk) -> Result<(), Error> {
        self.database.sync(disk)
    }

    /// Closes a synced index so that the next start can tell whether its files have changed.
    pub(crate) fn close(self, journal: &Journal) -> Result<(), Error> {
        drop(self.database);
        seal::write(journal.disk(), &journal.path().join(INDEX_NAME))
    }

    pub(crate) fn usage(&self) -> &Usage {
        &self.usage
    }

    /// Returns whether sled's file, which rarely shrinks, is far larger than its contents.
    pub(crate) fn is_bloated(&self) -> Result<bool, Error> {
        Ok(self.database.len_on_disk()? > 8 * self.summary.pages_len + (256 << 10))
    }
}

/// The bytes of each segment that the index points to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Usage(BTreeMap<u64, u64>);

impl Usage {
    pub(crate) fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Returns the oldest segment with anything live, and its live bytes.
    pub(crate) fn oldest(&self) -> Option<(u64, u64)> {
        self.0.first_key_value().map(|(segment, len)| (*segment, *len))
    }

    fn add(&mut self, key: &[u8], place: Place) {
        *self.0.entry(place.at.segment).or_default() += place.record_len(key);
    }

    fn remove(&mut self, key: &[u8], place: Place) {
        if let Some(len) = self.0.get_mut(&place.at.segment) {
            *len = len.saturating_sub(place.record_len(key));
            if *len == 0 {
                self.0.remove(&place.at.segment);
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Summary {
    store_id: u64,
    /// Every change before this is in the pages.
    position: Position,
    /// A sum of checksums, so that a changed page updates it without reading the others.
    digest: u64,
    pages_len: u64,
}

impl Summary {
    fn add_page(&mut self, bound: &[u8], page: &[u8]) {
        self.digest = self.digest.wrapping_add(page_checksum(bound, page));
        self.pages_len = self.pages_len.wrapping_add(page.len() as u64);
    }

    fn remove_page(&mut self, bound: &[u8], page: &[u8]) {
        self.digest = self.digest.wrapping_sub(page_checksum(bound, page));
        self.pages_len = self.pages_len.wrapping_sub(page.len() as u64);
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u64_le(self.store_id);
        self.position.encode(&mut bytes);
        bytes.put_u64_le(self.digest);
        bytes.put_u64_le(self.pages_len);
        bytes
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        Some(Self {
            store_id: bytes.try_get_u64_le().ok()?,
            position: Position::decode(&mut bytes)?,
            digest: bytes.try_get_u64_le().ok()?,
            pages_len: bytes.try_get_u64_le().ok()?,
        })
    }
}

/// Returns the entries of `page` with `changes` applied, or `None` if they change nothing.
fn merge<'a>(
    page: &[u8],
    changes: impl Iterator<Item = (&'a Box<[u8]>, &'a Option<Place>)>,
    usage: &mut Usage,
) -> io::Result<Option<Vec<Entry>>> {
    let mut old: Vec<Entry> = Vec::new();
    let mut cursor = Cursor::new(page);
    while let Some((key, place)) = cursor.next_entry()? {
        old.push((key.into(), place));
    }
    let mut old = old.into_iter().peekable();
    let mut merged = Vec::new();
    let mut has_changed = false;
    for (key, new_place) in changes {
        merged.extend(std::iter::from_fn(|| old.next_if(|(old_key, _)| old_key < key)));
        let old_place = old.next_if(|(old_key, _)| old_key == key).map(|(_, place)| place);
        has_changed |= old_place != *new_place;
        if let Some(place) = old_place {
            usage.remove(key, place);
        }
        if let Some(place) = *new_place {
            usage.add(key, place);
            merged.push((key.clone(), place));
        }
    }
    merged.extend(old);
    Ok(has_changed.then_some(merged))
}

/// Returns the bound and contents of the page where `key` belongs.
fn find_page(db: &sled::Db, key: &[u8]) -> io::Result<(sled::IVec, sled::IVec)> {
    let found = db.range(bound(key)..).next().transpose()?;
    Ok(found.unwrap_or_else(|| (LAST_BOUND.into(), sled::IVec::default())))
}

fn bound(key: &[u8]) -> Vec<u8> {
    [PAGE_PREFIX, key].concat()
}

/// An empty page is never stored, so it counts for nothing.
fn page_checksum(bound: &[u8], page: &[u8]) -> u64 {
    if page.is_empty() {
        return 0;
    }
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(bound);
    hasher.update(page);
    hasher.finalize().into()
}

// In sled's order: the summary, the bounded pages, then the page for all greater keys.
const SUMMARY_KEY: &[u8] = b"0";
const PAGE_PREFIX: &[u8] = b"1";
const LAST_BOUND: &[u8] = b"2";

const PAGES_PER_BATCH: usize = 64;
