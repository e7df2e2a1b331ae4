//! The synced changes that the index does not have yet.

use std::iter;
use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use crate::Error;
use crate::index::{Changes, Index};
use crate::journal::{Change, Place, Position};

/// Two layers over the index: `recent` hides `frozen`, which hides the index.
pub(super) struct Overlay {
    recent: Changes,
    /// What a checkpoint is moving into the index.
    frozen: Option<Frozen>,
    end: Position,
}

#[derive(Clone)]
pub(super) struct Frozen {
    pub(super) changes: Arc<Changes>,
    pub(super) end: Position,
}

impl Overlay {
    pub(super) fn new(end: Position) -> Self {
        Self { recent: Changes::new(), frozen: None, end }
    }

    /// Returns the end of the last visible frame.
    pub(super) fn end(&self) -> Position {
        self.end
    }

    pub(super) fn recent_len(&self) -> usize {
        self.recent.len()
    }

    /// Returns the latest change to `key`, or `None` if the index has the answer.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<Place>> {
        self.recent.get(key).or_else(|| self.frozen.as_ref()?.changes.get(key)).copied()
    }

    /// Lists the keys of the overlay and `index` together. `from` must be less than `to`.
    pub(super) fn keys(
        &self,
        index: &Index,
        from: &[u8],
        to: &[u8],
        limit: usize,
    ) -> Result<Vec<Bytes>, Error> {
        let mut keys = Vec::new();
        let mut changed = self.range(from, to).peekable();
        index.scan(from, |indexed, _| {
            if indexed >= to {
                return ControlFlow::Break(());
            }
            let mut is_hidden = false;
            while keys.len() < limit
                && let Some((key, exists)) = changed.next_if(|(key, _)| *key <= indexed)
            {
                is_hidden = key == indexed;
                keys.extend(exists.then(|| Bytes::copy_from_slice(key)));
            }
            if keys.len() == limit {
                return ControlFlow::Break(());
            }
            keys.extend((!is_hidden).then(|| Bytes::copy_from_slice(indexed)));
            ControlFlow::Continue(())
        })?;
        let rest = changed.filter(|(_, exists)| *exists).take(limit - keys.len());
        keys.extend(rest.map(|(key, _)| Bytes::copy_from_slice(key)));
        Ok(keys)
    }

    pub(super) fn publish(&mut self, changes: Vec<Change>, end: Position) {
        self.recent.extend(changes);
        self.end = end;
    }

    /// Sets the recent changes aside for a checkpoint, unless a failed one left its own behind.
    pub(super) fn freeze(&mut self) -> Frozen {
        let Self { recent, frozen, end } = self;
        frozen
            .get_or_insert_with(|| Frozen { changes: Arc::new(std::mem::take(recent)), end: *end })
            .clone()
    }

    pub(super) fn forget_frozen(&mut self) {
        self.frozen = None;
    }

    /// Yields each changed key in order, with whether it now exists.
    fn range<'a>(&'a self, from: &[u8], to: &[u8]) -> impl Iterator<Item = (&'a [u8], bool)> {
        let bounds = (Included(from), Excluded(to));
        let mut recent = self.recent.range::<[u8], _>(bounds).peekable();
        let frozen = self.frozen.as_ref().map(|frozen| frozen.changes.range::<[u8], _>(bounds));
        let mut frozen = frozen.unwrap_or_default().peekable();
        iter::from_fn(move || {
            let next_recent = recent.peek().map(|(key, _)| *key);
            let (key, place) = frozen
                .next_if(|(key, _)| next_recent.is_none_or(|next_recent| *key < next_recent))
                .or_else(|| {
                    frozen.next_if(|(key, _)| Some(*key) == next_recent);
                    recent.next()
                })?;
            Some((&**key, place.is_some()))
        })
    }
}
