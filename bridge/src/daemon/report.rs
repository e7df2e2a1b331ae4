//! What the admin address and the commands report, as JSON.

use serde::{Deserialize, Serialize};
use soapbridge_federation::{DeadLetter, Status};

use crate::config::RouteConfig;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RouteReport {
    pub(crate) name: String,
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) target: String,
    pub(crate) backlog: u64,
    pub(crate) oldest_seconds: Option<u64>,
    pub(crate) inbound_sequences: usize,
    pub(crate) outbound_sequences: usize,
    pub(crate) last_error: Option<String>,
    pub(crate) accepted: u64,
    pub(crate) duplicates: u64,
    pub(crate) delivered: u64,
    pub(crate) resends: u64,
    pub(crate) possible_repeats: u64,
}

impl RouteReport {
    pub(crate) fn new(route: &RouteConfig, status: Status) -> Self {
        Self {
            name: route.name().to_owned(),
            from: route.from.protocol().to_string(),
            to: route.to.protocol().to_string(),
            target: route.to.url().to_string(),
            backlog: status.backlog,
            oldest_seconds: status.oldest.map(|age| age.as_secs()),
            inbound_sequences: status.inbound_sequences,
            outbound_sequences: status.outbound_sequences,
            last_error: status.last_error,
            accepted: status.counters.accepted,
            duplicates: status.counters.duplicates,
            delivered: status.counters.delivered,
            resends: status.counters.resends,
            possible_repeats: status.counters.possible_repeats,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LetterReport {
    pub(crate) id: String,
    pub(crate) route: String,
    pub(crate) reason: String,
    pub(crate) time: String,
    pub(crate) message_id: String,
    pub(crate) action: Option<String>,
    pub(crate) is_reply: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) envelope: Option<String>,
}

impl LetterReport {
    pub(crate) fn new(letter: DeadLetter, envelope: Option<String>) -> Self {
        Self {
            id: letter.id,
            route: letter.route,
            reason: letter.reason,
            time: humantime::format_rfc3339_seconds(letter.time).to_string(),
            message_id: letter.message_id,
            action: letter.action,
            is_reply: letter.is_reply,
            envelope,
        }
    }
}
