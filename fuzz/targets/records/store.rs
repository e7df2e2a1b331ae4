//! Writes a store's files by hand, since random bytes never pass a checksum, and then damages them.

use std::collections::BTreeMap;
use std::fs;

use arbitrary::Arbitrary;
use bytes::BufMut;
use soapbridge_storage::{Error, SledStore, Store};

#[derive(Arbitrary, Debug)]
pub struct Files {
    /// How many frames the manifest calls synced.
    synced: u8,
    /// Numbers to put in the manifest in place of the true ones, under a good checksum.
    forged: Option<[u64; 5]>,
    damage: Vec<Damage>,
    frames: Vec<Frame>,
}

#[derive(Arbitrary, Debug)]
enum Frame {
    /// Keys with their new values.
    Batch(Vec<(u8, Option<Vec<u8>>)>),
    /// Any bytes, under good checksums.
    Forged(Vec<u8>),
}

#[derive(Arbitrary, Debug)]
enum Damage {
    FlipInManifest { at: u8, bits: u8 },
    FlipInSegment { at: u16, bits: u8 },
    Cut { length: u16 },
    Append(Vec<u8>),
}

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

impl Files {
    /// The store is refused and left as it was, or holds a whole number of batches that includes
    /// all the synced ones.
    pub fn check(&self) {
        let files = self.encode();
        let directory = tempfile::tempdir().unwrap();
        for (name, bytes) in &files {
            fs::write(directory.path().join(name), bytes).unwrap();
        }
        let is_forged = self.forged.is_some()
            || self.frames.iter().any(|frame| matches!(frame, Frame::Forged(_)));
        match SledStore::open(directory.path()).and_then(|store| read_all(&store)) {
            _ if is_forged => {}
            Ok(contents) => assert!(self.history()[self.synced_frames()..].contains(&contents)),
            Err(error) => {
                assert!(!self.damage.is_empty(), "a sound store is refused: {error}");
                for (name, bytes) in &files {
                    assert_eq!(&fs::read(directory.path().join(name)).unwrap(), bytes);
                }
            }
        }
    }

    fn synced_frames(&self) -> usize {
        usize::from(self.synced).min(self.frames.len())
    }

    /// The contents before the first frame and after each.
    fn history(&self) -> Vec<Contents> {
        let (mut contents, mut history) = (Contents::new(), vec![Contents::new()]);
        for frame in &self.frames {
            let Frame::Batch(changes) = frame else { continue };
            for (key, value) in changes {
                match value {
                    Some(value) => contents.insert(vec![*key], value.clone()),
                    None => contents.remove(&[*key][..]),
                };
            }
            history.push(contents.clone());
        }
        history
    }

    fn encode(&self) -> [(&'static str, Vec<u8>); 2] {
        let mut segment = checksummed(b"SBJOURNL", &[0, STORE_ID, SEGMENT]);
        let mut ends = vec![segment.len() as u64];
        for frame in &self.frames {
            frame.append_to(&mut segment);
            ends.push(segment.len() as u64);
        }
        let true_numbers = [SEGMENT, SEGMENT, ends[self.synced_frames()], SEGMENT, ends[0]];
        let fields = [&[STORE_ID][..], &self.forged.unwrap_or(true_numbers)].concat();
        let mut manifest = checksummed(b"soapbridge store\x01\0\0\0", &fields);

        for damage in &self.damage {
            match damage {
                Damage::FlipInManifest { at, bits } => flip(&mut manifest, (*at).into(), *bits),
                Damage::FlipInSegment { at, bits } => flip(&mut segment, (*at).into(), *bits),
                Damage::Cut { length } => segment.truncate((*length).into()),
                Damage::Append(bytes) => segment.extend(bytes),
            }
        }
        [("manifest", manifest), ("000000000001.journal", segment)]
    }
}

impl Frame {
    fn append_to(&self, segment: &mut Vec<u8>) {
        let body = match self {
            Self::Batch(changes) => changes.iter().flat_map(encode_change).collect(),
            Self::Forged(bytes) => bytes.clone(),
        };
        let (length, checksum) = (body.len() as u64, crc32fast::hash(&body));
        let covered = [STORE_ID, SEGMENT, segment.len() as u64, length, checksum.into()];
        segment.put_slice(b"SBFR");
        segment.put_u64_le(length);
        segment.put_u32_le(checksum);
        segment.put_u32_le(crc32fast::hash(covered.map(u64::to_le_bytes).as_flattened()));
        segment.put_slice(&body);
    }
}

fn encode_change((key, value): &(u8, Option<Vec<u8>>)) -> Vec<u8> {
    let mut record = vec![if value.is_some() { 1 } else { 2 }];
    let value = value.as_deref().unwrap_or_default();
    record.put_u16_le(1);
    record.put_u32_le(value.len() as u32);
    record.put_u32_le(crc32fast::hash(value));
    record.put_u8(*key);
    record.put_slice(value);
    record
}

fn checksummed(magic: &[u8], fields: &[u64]) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    fields.iter().for_each(|&field| bytes.put_u64_le(field));
    bytes.put_u32_le(crc32fast::hash(&bytes));
    bytes
}

fn flip(bytes: &mut [u8], at: usize, bits: u8) {
    if let Some(at) = at.checked_rem(bytes.len()) {
        bytes[at] ^= bits;
    }
}

fn read_all(store: &SledStore) -> Result<Contents, Error> {
    let keys = store.keys(b"", &[0xFF; 2], usize::MAX)?;
    keys.iter().map(|key| Ok((key.to_vec(), store.get(key)?.unwrap().to_vec()))).collect()
}

const STORE_ID: u64 = 7;
const SEGMENT: u64 = 1;
