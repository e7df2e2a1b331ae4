//! The target's WSDL as the bridge's own.

mod edits;
mod offer;
mod rewrite;

use std::time::Duration;

use crate::Wsdl;
use crate::index::Index;
use crate::source::Kind;

/// The protocol that clients of the published WSDL speak to the bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Published {
    /// Plain SOAP.
    Soap,
    /// WS-Reliability, which has no policy assertions.
    WsReliability,
    /// WS-ReliableMessaging, exactly once.
    Wsrm {
        /// Whether to promise delivery in order. Only the 1.1 policy can say so.
        ordered: bool,
        /// How long the bridge keeps an idle sequence, if that is to be announced.
        inactivity: Option<Duration>,
    },
}

pub(crate) fn publish(
    wsdl: &Wsdl,
    query: &str,
    address: &str,
    inbound: Published,
) -> Option<String> {
    if wsdl.sources[0].kind != Kind::Wsdl {
        return None;
    }
    // Some HTTP libraries cannot write a parameter without its equals sign.
    let query = query.strip_suffix('=').unwrap_or(query);
    let (source, _) = (wsdl.sources.iter().enumerate())
        .find(|(number, source)| query_for(*number, source.kind).eq_ignore_ascii_case(query))?;
    Some(rewrite::rewrite(&Index::new(wsdl), source, address, inbound))
}

fn query_for(source: usize, kind: Kind) -> String {
    match kind {
        _ if source == 0 => "wsdl".into(),
        Kind::Wsdl => format!("wsdl={source}"),
        Kind::Schema => format!("xsd={source}"),
        Kind::Policy => format!("policy={source}"),
    }
}
