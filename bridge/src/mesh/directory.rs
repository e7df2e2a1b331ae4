//! Event sources by their names and types, in the mesh's Kademlia table.

use std::net::SocketAddr;
use std::sync::Arc;

use soapbridge_common::Entropy;
use soapbridge_kademlia::{Entry, Table};

use super::driven::Driven;
use super::wire::{Wire, channel};
use crate::config::{RouteConfig, is_wildcard};
use crate::discovery::{EVENT_SOURCE, own_type};

#[derive(Clone, Debug)]
pub(crate) struct Directory {
    table: Arc<Driven<Table>>,
    me: SocketAddr,
}

impl Directory {
    pub(super) fn start(wire: &Arc<Wire>) -> Self {
        let me = wire.address();
        Self {
            table: Driven::start(wire, channel::DIRECTORY, Table::new(me, Entropy::system())),
            me,
        }
    }

    /// Registers the event sources among `routes`, and withdraws all others.
    pub(super) fn register<'a>(
        &self,
        routes: impl Iterator<Item = &'a RouteConfig>,
        scopes: &[String],
    ) {
        let mut entries = Vec::new();
        for route in routes {
            let Some((listener, types)) = route.as_event_source() else { continue };
            let (url, types) = (&listener.url, [&[own_type(EVENT_SOURCE)], types].concat());
            let host = self
                .me
                .to_string()
                .rsplit_once(':')
                .map(|(host, _)| host.to_owned())
                .unwrap_or_default();
            let entry = Entry {
                url: url.to_string().replacen(
                    url.host().unwrap_or_default(),
                    &host,
                    is_wildcard(url).into(),
                ),
                name: route.name().to_owned(),
                types: types.iter().map(ToString::to_string).collect(),
                scopes: scopes.to_vec(),
            };
            let words = types
                .iter()
                .flat_map(|name| [name.to_string(), name.name().to_owned()])
                .chain([entry.name.clone()]);
            entries.extend(words.map(|word| (word, entry.clone())));
        }
        self.table.with(|table, now| table.register(entries, now));
    }

    pub(super) fn introduce(&self, members: &[SocketAddr]) {
        self.table
            .with(|table, now| members.iter().for_each(|&member| table.introduce(member, now)));
    }

    /// The event sources that have the name or the type `word`, in the order of their URLs.
    pub(crate) async fn find(&self, word: &str) -> Vec<Entry> {
        let search = self.table.with(|table, now| table.find(word, now));
        self.table.until(|table| table.take_result(search)).await.entries.into_iter().collect()
    }
}
