//! Reads the frames of a segment in order, in constant memory however large the values are.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use crc32fast::Hasher;

use super::frame::{HEADER_LEN, Header, RECORD_HEAD_LEN, RecordHead};
use super::{Change, Place, Position};
use crate::Error;
use crate::disk::NamedFile;
use crate::error::IoContext;

pub(super) enum Step {
    Frame(Vec<Change>),
    /// The frame at the scanner's position is unusable, for this reason. The scan is over.
    Bad(&'static str),
    End,
}

pub(super) struct Scanner<'a> {
    file: &'a NamedFile,
    reader: BufReader<&'a File>,
    id: u64,
    position: Position,
    end: u64,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(
        file: &'a NamedFile,
        id: u64,
        from: Position,
        end: u64,
    ) -> Result<Self, Error> {
        let mut reader = BufReader::with_capacity(BUFFER_LEN, &file.handle);
        reader.seek(SeekFrom::Start(from.offset)).context("read", &file.path)?;
        Ok(Self { file, reader, id, position: from, end })
    }

    /// Returns the end of the last good frame.
    pub(super) fn position(&self) -> Position {
        self.position
    }

    pub(super) fn next_frame(&mut self) -> Result<Step, Error> {
        if self.position.offset >= self.end {
            return Ok(Step::End);
        }
        match self.read_frame() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Ok(Step::Bad("a frame is cut short"))
            }
            step => step.context("read", &self.file.path),
        }
    }

    /// Returns whether any frame header lies beyond the bad frame. The writer starts a frame only
    /// once the one before is synced, so that would prove the bad frame is no torn write.
    pub(super) fn finds_later_frame(&self) -> Result<bool, Error> {
        let mut buffer = vec![0; BUFFER_LEN];
        let mut from = self.position.plus(1);
        while from.offset + HEADER_LEN as u64 <= self.end {
            let len = (self.end - from.offset).min(BUFFER_LEN as u64) as usize;
            self.file.read(from.offset, &mut buffer[..len])?;
            for candidate in buffer[..len].windows(HEADER_LEN).filter_map(<[u8]>::first_chunk) {
                if Header::decode(candidate, self.id, from).is_some() {
                    return Ok(true);
                }
                from = from.plus(1);
            }
        }
        Ok(false)
    }

    fn read_frame(&mut self) -> io::Result<Step> {
        let mut header = [0; HEADER_LEN];
        self.reader.read_exact(&mut header)?;
        let Some(header) = Header::decode(&header, self.id, self.position) else {
            return Ok(Step::Bad("a frame header fails its checksum"));
        };
        let mut at = self.position.plus(HEADER_LEN as u64);
        let frame_end = at.offset.saturating_add(header.body_len);
        let mut hasher = Hasher::new();
        let mut changes = Vec::new();
        while at.offset < frame_end {
            let mut head = [0; RECORD_HEAD_LEN];
            self.read_hashed(&mut head, &mut hasher)?;
            let Some(head) = RecordHead::decode(&head) else {
                return Ok(Step::Bad("a frame holds a malformed record"));
            };
            let mut key = vec![0; head.key_len].into_boxed_slice();
            self.read_hashed(&mut key, &mut hasher)?;
            at = at.plus((RECORD_HEAD_LEN + key.len()) as u64);
            let place = head.value.map(|(len, checksum)| Place { at, len, checksum });
            if let Some(place) = place {
                self.skip_hashed(place.len as usize, &mut hasher)?;
                at = at.plus(place.len.into());
            }
            changes.push((key, place));
        }
        if at.offset != frame_end || hasher.finalize() != header.checksum {
            return Ok(Step::Bad("a frame fails its checksum"));
        }
        self.position = at;
        Ok(Step::Frame(changes))
    }

    fn read_hashed(&mut self, buffer: &mut [u8], hasher: &mut Hasher) -> io::Result<()> {
        self.reader.read_exact(buffer)?;
        hasher.update(buffer);
        Ok(())
    }

    fn skip_hashed(&mut self, mut remaining: usize, hasher: &mut Hasher) -> io::Result<()> {
        while remaining > 0 {
            let buffered = self.reader.fill_buf()?;
            let len = buffered.len().min(remaining);
            if len == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            hasher.update(&buffered[..len]);
            self.reader.consume(len);
            remaining -= len;
        }
        Ok(())
    }
}

const BUFFER_LEN: usize = 64 << 10;
