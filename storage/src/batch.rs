//! A set of changes that apply together.

use bytes::Bytes;

use crate::Error;

/// The longest key that a store accepts, in bytes.
pub const MAX_KEY_LEN: usize = 1024;

/// The longest value that a store accepts, in bytes.
pub const MAX_VALUE_LEN: usize = u32::MAX as usize;

/// Changes that apply all together or not at all. The last change to a key wins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    changes: Vec<(Bytes, Option<Bytes>)>,
}

impl Batch {
    /// Returns an empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.changes.push((key.into(), Some(value.into())));
    }

    /// Removes `key`, if it exists.
    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.changes.push((key.into(), None));
    }

    /// Returns whether the batch changes nothing.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Returns the number of changes.
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    /// Returns the length of its keys and values together.
    pub(crate) fn byte_len(&self) -> usize {
        self.iter().map(|(key, value)| key.len() + value.map_or(0, Bytes::len)).sum()
    }

    /// Returns the changes in order: each key with its new value, or `None` for a deletion.
    pub fn iter(&self) -> impl Iterator<Item = (&Bytes, Option<&Bytes>)> {
        self.changes.iter().map(|(key, value)| (key, value.as_ref()))
    }

    /// Checks the batch against [`MAX_KEY_LEN`] and [`MAX_VALUE_LEN`], as every store must.
    pub fn check_limits(&self) -> Result<(), Error> {
        self.iter().try_for_each(|(key, value)| match (key.len(), value.map_or(0, Bytes::len)) {
            (len, _) if len > MAX_KEY_LEN => Err(Error::KeyTooLong { len }),
            (_, len) if len > MAX_VALUE_LEN => Err(Error::ValueTooLong { len }),
            _ => Ok(()),
        })
    }
}
