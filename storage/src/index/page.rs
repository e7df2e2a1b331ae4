//! Packs neighbouring keys and their places into one sled value.
//!
//! sled spends far more time, memory and disk on an entry than a short key is worth. Packing makes
//! the index small enough to verify in full at every start.
//!
//! An entry is the length of the prefix it shares with the key before, the rest of its key, and its
//! place. Numbers are LEB128.

use std::io;

use bytes::{Buf, BufMut};

use crate::journal::{Place, Position};

/// A key and the place of its value.
pub(crate) type Entry = (Box<[u8]>, Place);

/// Packs sorted entries into pages of about equal size, each with its last key.
pub(super) fn pack(entries: &[Entry]) -> Vec<(&[u8], Vec<u8>)> {
    let whole = pack_up_to(entries, usize::MAX);
    match whole.first().map(|(_, page)| page.len()) {
        Some(len) if len > PAGE_LEN => pack_up_to(entries, len.div_ceil(len.div_ceil(PAGE_LEN))),
        _ => whole,
    }
}

fn pack_up_to(entries: &[Entry], page_len: usize) -> Vec<(&[u8], Vec<u8>)> {
    let mut pages = Vec::new();
    let mut page = Vec::new();
    let mut previous: &[u8] = &[];
    for (key, place) in entries {
        if page.len() >= page_len {
            pages.push((std::mem::take(&mut previous), std::mem::take(&mut page)));
        }
        let shared = previous.iter().zip(key).take_while(|(a, b)| a == b).count();
        put_number(&mut page, shared as u64);
        put_number(&mut page, (key.len() - shared) as u64);
        page.put_slice(&key[shared..]);
        put_number(&mut page, place.at.segment);
        put_number(&mut page, place.at.offset);
        put_number(&mut page, place.len.into());
        page.put_u32_le(place.checksum);
        previous = key;
    }
    if !page.is_empty() {
        pages.push((previous, page));
    }
    pages
}

/// Walks the entries of a page without allocating for each.
pub(super) struct Cursor<'a> {
    rest: &'a [u8],
    key: Vec<u8>,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(page: &'a [u8]) -> Self {
        Self { rest: page, key: Vec::new() }
    }

    pub(super) fn next_entry(&mut self) -> io::Result<Option<(&[u8], Place)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let place = self.decode().ok_or_else(|| io::Error::other("a page is malformed"))?;
        Ok(Some((&self.key, place)))
    }

    fn decode(&mut self) -> Option<Place> {
        let shared = self.number()?.try_into().ok()?;
        let suffix_len = self.number()?.try_into().ok()?;
        self.key.truncate(shared);
        self.key.extend_from_slice(self.rest.split_off(..suffix_len)?);
        Some(Place {
            at: Position { segment: self.number()?, offset: self.number()? },
            len: self.number()?.try_into().ok()?,
            checksum: self.rest.try_get_u32_le().ok()?,
        })
    }

    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.rest.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte & 0x80 == 0 {
                return Some(number);
            }
        }
        None
    }
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// A change to one key rewrites its page, which larger pages would make costly for random keys.
const PAGE_LEN: usize = 1024;
