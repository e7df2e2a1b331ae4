//! The name and header of a segment file.
//!
//! The header holds the length of the segment before, so that a truncated segment shows without
//! being read.

use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};

use crate::Error;
use crate::disk::{Disk, NamedFile};

pub(super) const HEADER_LEN: u64 = 36;
pub(super) const FIRST: u64 = 1;

pub(super) fn path(directory: &Path, number: u64) -> PathBuf {
    directory.join(name(number))
}

pub(super) fn number(file_name: &str) -> Option<u64> {
    let number = file_name.strip_suffix(".journal")?.parse().ok()?;
    (name(number) == file_name).then_some(number)
}

/// Creates an empty segment, and syncs it and its directory entry.
pub(super) fn create(
    disk: &dyn Disk,
    directory: &Path,
    id: u64,
    number: u64,
    previous_len: u64,
) -> Result<NamedFile, Error> {
    let file = NamedFile::create(path(directory, number))?;
    disk.write(&file, 0, &header(id, number, previous_len))?;
    disk.sync(&file)?;
    disk.sync_directory(directory)?;
    Ok(file)
}

/// Verifies the header of `file`, and returns the length of the segment before it.
pub(super) fn read_previous_len(file: &NamedFile, id: u64, number: u64) -> Result<u64, Error> {
    let mut found = [0; HEADER_LEN as usize];
    file.read(0, &mut found)?;
    let previous_len = (&found[MAGIC.len()..]).get_u64_le();
    if header(id, number, previous_len) != found {
        return Err(file.damaged(0, "the segment header is corrupt or belongs elsewhere"));
    }
    Ok(previous_len)
}

fn name(number: u64) -> String {
    format!("{number:012}.journal")
}

fn header(id: u64, number: u64, previous_len: u64) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.put_u64_le(previous_len);
    header.put_u64_le(id);
    header.put_u64_le(number);
    header.put_u32_le(crc32fast::hash(&header));
    header
}

const MAGIC: &[u8; 8] = b"SBJOURNL";
