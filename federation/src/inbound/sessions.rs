use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use soapbridge_common::{Timers, Timestamp};

use crate::engine::ledger::{Ledger, Table};
use crate::engine::memos::{Memos, Topic};

/// The open sequences or groups of an inbound end, each with its record and its timer.
///
/// A session is taken out to be worked on, and then put back or closed.
#[derive(Debug)]
pub(super) struct Sessions<S> {
    table: Table,
    /// One that is taken out keeps its slot.
    sessions: BTreeMap<u64, Option<Box<S>>>,
    /// The identifiers by which peers refer to them.
    names: BTreeMap<String, u64>,
    unsaved_names: BTreeSet<String>,
    unsaved: BTreeSet<u64>,
    timers: Timers<u64>,
    stirred: BTreeSet<u64>,
}

impl<S: Serialize> Sessions<S> {
    pub(super) fn new(table: Table) -> Self {
        let (sessions, names, unsaved) = Default::default();
        Self {
            table,
            sessions,
            names,
            unsaved_names: BTreeSet::new(),
            unsaved,
            timers: Timers::default(),
            stirred: BTreeSet::new(),
        }
    }

    pub(super) fn name(&mut self, name: &str, id: u64) {
        if self.find(name) != Some(id) {
            self.names.insert(name.to_owned(), id);
            self.unsaved_names.insert(name.to_owned());
        }
    }

    /// As [`name`](Self::name), for a session that was read from the store.
    pub(super) fn restore_name(&mut self, name: &str, id: u64) {
        self.names.insert(name.to_owned(), id);
    }

    pub(super) fn find(&self, name: &str) -> Option<u64> {
        self.names.get(name).copied()
    }

    pub(super) fn get(&self, id: u64) -> Option<&S> {
        self.sessions.get(&id)?.as_deref()
    }

    pub(super) fn take(&mut self, id: u64) -> Option<Box<S>> {
        self.sessions.get_mut(&id)?.take()
    }

    /// Puts a session back, to be woken at `timeout`.
    pub(super) fn put(&mut self, id: u64, session: Box<S>, timeout: Option<Timestamp>) {
        self.sessions.insert(id, Some(session));
        if let Some(at) = timeout {
            self.timers.wake_by(id, at);
        }
    }

    /// Puts a session back, to be woken at the end of this turn. Its callers then hear of all the
    /// messages that the turn brought.
    pub(super) fn stir(&mut self, id: u64, session: Box<S>) {
        self.sessions.insert(id, Some(session));
        self.stirred.insert(id);
    }

    /// Has the session written with the next commit.
    pub(super) fn touch(&mut self, ledger: &mut Ledger, id: u64) {
        self.unsaved.insert(id);
        ledger.touch();
    }

    /// Forgets a session that was taken out, and those of `names` that lead to it.
    pub(super) fn close<'a>(
        &mut self,
        ledger: &mut Ledger,
        id: u64,
        names: impl IntoIterator<Item = &'a str>,
    ) {
        for name in names {
            if self.find(name) == Some(id) {
                self.names.remove(name);
                Memos::unpin(ledger, Topic::Name, name);
            }
        }
        self.sessions.remove(&id);
        self.timers.cancel(id);
        ledger.delete(ledger.key(self.table, &[id]));
    }

    pub(super) fn take_due(&mut self, now: Timestamp) -> BTreeSet<u64> {
        self.stirred.extend(self.timers.take_due(now));
        std::mem::take(&mut self.stirred)
    }

    pub(super) fn poll_timeout(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub(super) fn len(&self) -> usize {
        self.sessions.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &S> {
        self.sessions.values().filter_map(Option::as_deref)
    }

    pub(super) fn save(&mut self, ledger: &mut Ledger) {
        for name in std::mem::take(&mut self.unsaved_names) {
            if let Some(id) = self.find(&name) {
                Memos::pin(ledger, Topic::Name, &name, &id);
            }
        }
        for id in std::mem::take(&mut self.unsaved) {
            if let Some(session) = self.get(id) {
                ledger.put(ledger.key(self.table, &[id]), session);
            }
        }
    }
}
