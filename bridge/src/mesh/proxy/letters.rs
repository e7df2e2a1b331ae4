//! The proxy's dead letters, in the form that those of routes have.

use std::sync::Arc;

use http::StatusCode;
use soapbridge_federation::Error;
use soapbridge_mesh::Shelf;
use soapbridge_proxy::{DeadLetter, Kind};
use soapbridge_soap::addressing::Headers;
use soapbridge_soap::{Envelope, Limits};
use soapbridge_storage::Store;

use super::Proxy;
use crate::admin::Refusal;
use crate::admin::report::LetterReport;
use crate::config::proxy::ROUTE;
use crate::mesh::wire::channel;

/// The number in `id`, if that is of the proxy's kind.
pub(crate) fn number(id: &str) -> Option<u64> {
    id.strip_prefix("proxy:")?.parse().ok()
}

pub(crate) fn numbers(store: Arc<dyn Store>) -> Result<Vec<u64>, Refusal> {
    DeadLetter::numbers(&Shelf::new(store, channel::PROXY)).map_err(unreadable)
}

pub(crate) fn list(store: Arc<dyn Store>) -> Result<Vec<LetterReport>, Refusal> {
    let letters =
        numbers(store.clone())?.into_iter().filter_map(|number| read(store.clone(), number).ok());
    Ok(letters.map(|letter| LetterReport { envelope: None, ..letter }).collect())
}

pub(crate) fn read(store: Arc<dyn Store>, number: u64) -> Result<LetterReport, Refusal> {
    let id = format!("proxy:{number}");
    let letter =
        DeadLetter::read(&Shelf::new(store, channel::PROXY), number).map_err(unreadable)?;
    let letter = letter.ok_or_else(|| Error::NotFound(format!("dead letter {id}")))?;
    let (head, body) = letter.parcel.unpack(LARGEST).unwrap_or_default().into_parts();
    let envelope = Envelope::from_http(&head.headers, body.clone(), &Limits::NONE).ok();
    let headers =
        envelope.as_ref().and_then(|envelope| Headers::read(envelope).ok()).unwrap_or_default();
    Ok(LetterReport {
        id,
        route: ROUTE.into(),
        reason: format!("{}: {}", letter.service, letter.reason),
        time: humantime::format_rfc3339_seconds(
            std::time::UNIX_EPOCH + std::time::Duration::from_millis(letter.time.as_millis()),
        )
        .to_string(),
        message_id: headers.message_id.unwrap_or_default(),
        action: headers.action.or_else(|| Some(envelope.as_ref()?.http_action()?.to_owned())),
        is_reply: !matches!(letter.kind, Kind::Request | Kind::OneWay),
        envelope: Some(envelope.map_or_else(
            || String::from_utf8_lossy(&body).into_owned(),
            |envelope| envelope.text().to_owned(),
        )),
    })
}

impl Proxy {
    pub(crate) async fn clear_dead_letter(&self, number: u64, replay: bool) -> Result<(), Refusal> {
        self.node
            .with(|node, now| node.clear_dead_letter(number, replay, now))
            .map_err(|why| Refusal(StatusCode::CONFLICT, why))?;
        self.node.synced().await;
        Ok(())
    }
}

fn unreadable(why: String) -> Refusal {
    Refusal(StatusCode::SERVICE_UNAVAILABLE, why)
}

/// No `limits.message_size` is larger.
const LARGEST: usize = 256 << 20;
