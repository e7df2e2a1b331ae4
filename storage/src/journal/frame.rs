//! The layout of a frame, the unit that is written and synced at once.
//!
//! A frame is a [`Header`] and then records. A record is a [`RecordHead`], a key and a value.

use std::mem;

use bytes::{Buf, BufMut, Bytes};

use super::{Change, Place, Position};
use crate::{Batch, MAX_KEY_LEN};

pub(super) const HEADER_LEN: usize = 20;
pub(super) const RECORD_HEAD_LEN: usize = 11;

/// A frame that is ready to be written at one position, as often as it takes.
pub(crate) struct Frame {
    pub(super) pieces: Vec<Bytes>,
    pub(super) len: u64,
    pub(crate) changes: Vec<Change>,
}

impl Frame {
    pub(crate) fn len(&self) -> u64 {
        self.len
    }
}

pub(crate) struct FrameBuilder {
    id: u64,
    start: Position,
    len: u64,
    /// Each large value, uncopied, with the bytes that come before it.
    large: Vec<(Vec<u8>, Bytes)>,
    buffer: Vec<u8>,
    changes: Vec<Change>,
}

impl FrameBuilder {
    pub(super) fn new(id: u64, start: Position) -> Self {
        let buffer = vec![0; HEADER_LEN];
        Self { id, start, len: HEADER_LEN as u64, large: Vec::new(), buffer, changes: Vec::new() }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Adds a batch that has passed [`Batch::check_limits`].
    pub(crate) fn add_batch(&mut self, batch: &Batch) {
        let copied =
            |value: Option<&Bytes>| value.map(Bytes::len).filter(|&len| len <= MAX_COPIED_LEN);
        let lens = batch
            .iter()
            .map(|(key, value)| RECORD_HEAD_LEN + key.len() + copied(value).unwrap_or(0));
        self.buffer.reserve(lens.sum());
        self.changes.reserve(batch.len());
        for (key, value) in batch.iter() {
            match value {
                Some(value) => self.put(key, value, crc32fast::hash(value)),
                None => {
                    self.add_key(key, RecordHead { key_len: key.len(), value: None });
                    self.changes.push((key[..].into(), None));
                }
            }
        }
    }

    pub(crate) fn put(&mut self, key: &[u8], value: &Bytes, checksum: u32) {
        let len = value.len() as u32;
        self.add_key(key, RecordHead { key_len: key.len(), value: Some((len, checksum)) });
        self.changes
            .push((key.into(), Some(Place { at: self.start.plus(self.len), len, checksum })));
        self.len += u64::from(len);
        if value.len() > MAX_COPIED_LEN {
            self.large.push((mem::take(&mut self.buffer), value.clone()));
        } else {
            self.buffer.extend_from_slice(value);
        }
    }

    /// Returns the frame, unless it has no records.
    pub(crate) fn finish(mut self) -> Option<Frame> {
        if self.changes.is_empty() {
            return None;
        }
        self.large.push((self.buffer, Bytes::new()));
        let mut hasher = crc32fast::Hasher::new();
        for (number, (before, value)) in self.large.iter().enumerate() {
            hasher.update(&before[if number == 0 { HEADER_LEN } else { 0 }..]);
            hasher.update(value);
        }
        let header = Header { body_len: self.len - HEADER_LEN as u64, checksum: hasher.finalize() };
        self.large[0].0[..HEADER_LEN].copy_from_slice(&header.encode(self.id, self.start));

        let pieces = self.large.into_iter().flat_map(|(before, value)| [before.into(), value]);
        let pieces = pieces.filter(|piece| !piece.is_empty()).collect();
        Some(Frame { pieces, len: self.len, changes: self.changes })
    }

    fn add_key(&mut self, key: &[u8], head: RecordHead) {
        head.encode(&mut self.buffer);
        self.buffer.extend_from_slice(key);
        self.len += (RECORD_HEAD_LEN + key.len()) as u64;
    }
}

/// Has a checksum of its own, so that a corrupt length is never followed.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) body_len: u64,
    pub(super) checksum: u32,
}

impl Header {
    /// Returns the header in `bytes` if it was written by store `id` at exactly `position`.
    pub(super) fn decode(bytes: &[u8; HEADER_LEN], id: u64, position: Position) -> Option<Self> {
        let mut fields = bytes.strip_prefix(MAGIC)?;
        let header = Self { body_len: fields.get_u64_le(), checksum: fields.get_u32_le() };
        (header.encode(id, position) == *bytes).then_some(header)
    }

    fn encode(self, id: u64, position: Position) -> [u8; HEADER_LEN] {
        let mut hasher = crc32fast::Hasher::new();
        for field in [id, position.segment, position.offset, self.body_len, self.checksum.into()] {
            hasher.update(&field.to_le_bytes());
        }
        let mut bytes = [0; HEADER_LEN];
        let mut out = &mut bytes[..];
        out.put_slice(MAGIC);
        out.put_u64_le(self.body_len);
        out.put_u32_le(self.checksum);
        out.put_u32_le(hasher.finalize());
        bytes
    }
}

pub(super) struct RecordHead {
    pub(super) key_len: usize,
    /// The length and checksum of the value, or `None` for a deletion.
    pub(super) value: Option<(u32, u32)>,
}

impl RecordHead {
    pub(super) fn decode(bytes: &[u8; RECORD_HEAD_LEN]) -> Option<Self> {
        let mut fields = &bytes[..];
        let (kind, key_len) = (fields.get_u8(), usize::from(fields.get_u16_le()));
        let value = match kind {
            PUT => Some((fields.get_u32_le(), fields.get_u32_le())),
            DELETE => None,
            _ => return None,
        };
        (key_len <= MAX_KEY_LEN).then_some(Self { key_len, value })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (len, checksum) = self.value.unwrap_or_default();
        out.put_u8(if self.value.is_some() { PUT } else { DELETE });
        out.put_u16_le(self.key_len as u16);
        out.put_u32_le(len);
        out.put_u32_le(checksum);
    }
}

const MAGIC: &[u8; 4] = b"SBFR";
const PUT: u8 = 1;
const DELETE: u8 = 2;

/// Above this, a write of its own costs less than a copy.
const MAX_COPIED_LEN: usize = 256 << 10;
