//! What a member keeps for others.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use soapbridge_common::Timestamp;

/// An event source.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Entry {
    /// Where to subscribe. It tells one source from another.
    pub url: String,
    /// Its name.
    pub name: String,
    /// Its types, each as `{namespace}name`.
    pub types: Vec<String>,
    /// Its scopes.
    pub scopes: Vec<String>,
}

/// By key and URL, each with when it expires.
#[derive(Debug, Default)]
pub(crate) struct Entries(BTreeMap<(u64, String), (Entry, Timestamp)>);

impl Entries {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn put(&mut self, key: u64, entry: Entry, expires: Timestamp) {
        let size: usize = [&entry.url, &entry.name]
            .into_iter()
            .chain(&entry.types)
            .chain(&entry.scopes)
            .map(|text| text.len() + 1)
            .sum();
        let place = (key, entry.url.clone());
        if size <= LARGEST && (self.0.len() < MOST || self.0.contains_key(&place)) {
            self.0.insert(place, (entry, expires));
        }
    }

    pub(crate) fn get(&self, key: u64, now: Timestamp) -> Vec<Entry> {
        let under_key =
            self.0.range((key, String::new())..).take_while(|((other, _), _)| *other == key);
        under_key
            .filter(|(_, (_, expires))| now < *expires)
            .map(|(_, (entry, _))| entry.clone())
            .take(MOST_FOR_A_KEY)
            .collect()
    }

    pub(crate) fn sweep(&mut self, now: Timestamp) {
        self.0.retain(|_, (_, expires)| now < *expires);
    }
}

pub(crate) const MOST_FOR_A_KEY: usize = 1000;
const MOST: usize = 10_000;
const LARGEST: usize = 4096;
