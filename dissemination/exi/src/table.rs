//! Strings in numbered partitions, found by their text, their id or their place in a partition.

use std::collections::HashMap;
use std::ops::Range;

/// Ids count the strings of all partitions, in the order that they were added.
pub(crate) struct Table {
    text: String,
    entries: Vec<Entry>,
    partitions: Vec<Partition>,
}

impl Table {
    pub(crate) fn with_capacity(strings: usize, bytes: usize) -> Self {
        let (text, entries) = (String::with_capacity(bytes), Vec::with_capacity(strings));
        Self { text, entries, partitions: Vec::new() }
    }

    /// Finds `text` in `partition`, or adds it.
    pub(crate) fn intern(&mut self, partition: usize, text: &str) -> Interned {
        if let Some(id) = self.find(partition, text) {
            return Interned::known(id);
        }
        let id = self.push(partition, text);
        let partition = &mut self.partitions[partition];
        if partition.ids.len() > SCANNED {
            partition.later.get_or_insert_default().insert(text.into(), id);
        }
        Interned { id, is_new: true }
    }

    /// Adds a string that nobody will look for by its text.
    pub(crate) fn push(&mut self, partition: usize, text: &str) -> usize {
        let (id, start) = (self.entries.len(), self.text.len());
        self.text.push_str(text);
        let ids = &mut grow_to(&mut self.partitions, partition).ids;
        self.entries.push(Entry { span: start..self.text.len(), partition, index: ids.len() });
        ids.push(id);
        id
    }

    pub(crate) fn find(&self, partition: usize, text: &str) -> Option<usize> {
        let partition = self.partitions.get(partition)?;
        let is_match = |&id: &usize| {
            let span = &self.entries[id].span;
            span.len() == text.len() && self.text.as_bytes()[span.clone()] == *text.as_bytes()
        };
        let early = partition.ids.iter().copied().take(SCANNED).find(is_match);
        early.or_else(|| partition.later.as_ref()?.get(text).copied())
    }

    /// The ids in `partition`, by index.
    pub(crate) fn ids(&self, partition: usize) -> &[usize] {
        self.partitions.get(partition).map_or(&[], |partition| &partition.ids)
    }

    pub(crate) fn text(&self, id: usize) -> &str {
        &self.text[self.entries[id].span.clone()]
    }

    pub(crate) fn partition(&self, id: usize) -> usize {
        self.entries[id].partition
    }

    /// The place of a string in its partition.
    pub(crate) fn index(&self, id: usize) -> usize {
        self.entries[id].index
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Interned {
    pub(crate) id: usize,
    pub(crate) is_new: bool,
}

impl Interned {
    pub(crate) fn known(id: usize) -> Self {
        Self { id, is_new: false }
    }
}

struct Entry {
    span: Range<usize>,
    partition: usize,
    index: usize,
}

#[derive(Default)]
struct Partition {
    ids: Vec<usize>,
    /// The strings after the first [`SCANNED`].
    later: Option<HashMap<Box<str>, usize>>,
}

/// The item at `index`, which is made if `items` ends before it.
pub(crate) fn grow_to<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    if items.len() <= index {
        items.resize_with(index + 1, T::default);
    }
    &mut items[index]
}

/// Comparing with this many items is cheaper than a keyed hash, and few messages have more of a
/// kind. The rest are hashed, which keeps the time linear.
pub(crate) const SCANNED: usize = 16;
