//! A notification's fields as the elements and typed values of its schema.

use std::net::{IpAddr, SocketAddr};

use super::schema::Field;
use super::{Action, Notification};
use crate::{Error, Whitespace};

/// The content of a simple element.
pub(super) enum Value<'a> {
    Action(Action),
    Number(u64),
    Address(SocketAddr),
    Uuid(u128),
    Binary(&'a [u8]),
    Text(&'a str),
}

/// The elements before `IP-List`.
pub(super) fn leading(packet: &Notification) -> impl Iterator<Item = (Field, Value<'_>)> {
    [
        (Field::Action, Some(Value::Action(packet.action))),
        (Field::ReplyTo, packet.reply_to.map(Value::Address)),
        (Field::Number, Some(Value::Number(packet.number))),
        (Field::RelatesTo, packet.relates_to.map(Value::Number)),
        (Field::SubscriptionIp, packet.subscription_ip.map(Value::Address)),
        (Field::SubscriptionId, packet.subscription_id.map(Value::Number)),
        (Field::Timeout, packet.timeout_ms.map(|timeout| Value::Number(timeout.into()))),
    ]
    .into_iter()
    .filter_map(|(field, value)| Some((field, value?)))
}

/// The elements after `EventData`. `namespace` is that of the element under its wildcard, if any.
pub(super) fn trailing<'a>(
    packet: &'a Notification,
    namespace: &str,
) -> impl Iterator<Item = (Field, Value<'a>)> + use<'a> {
    // By convention an action starts with the namespace of its body, which need not travel twice.
    let event_id = packet.event_id.as_deref().map(|id| match id.strip_prefix(namespace) {
        Some(suffix) if !namespace.is_empty() => (Field::EventIdSuffix, Value::Text(suffix)),
        _ => (Field::EventId, Value::Text(id)),
    });
    let message_id = packet.message_id.as_deref().map(|id| match parse_uuid(id) {
        Some(uuid) => (Field::MessageUuid, Value::Uuid(uuid)),
        None => (Field::MessageId, Value::Text(id)),
    });
    event_id.into_iter().chain(message_id)
}

/// `xml` as it is after a journey through EXI, so that data arrives alike in either form.
pub(super) fn normalized(xml: &str, limit: usize) -> Result<String, Error> {
    crate::decode(&crate::encode(xml, Whitespace::Keep)?, limit)
}

pub(super) fn address_bytes(address: SocketAddr) -> Vec<u8> {
    let port = address.port().to_be_bytes();
    match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &port].concat(),
        IpAddr::V6(ip) => [&ip.octets()[..], &port].concat(),
    }
}

pub(super) fn parse_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, port) = bytes.split_last_chunk()?;
    let v4 = <[u8; 4]>::try_from(ip).map(IpAddr::from);
    let ip = v4.or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(ip, u16::from_be_bytes(*port)))
}

pub(super) fn uuid_urn(uuid: u128) -> String {
    let mut urn = format!("{UUID_SCHEME}{uuid:032x}");
    HYPHENS.iter().for_each(|at| urn.insert(UUID_SCHEME.len() + at, '-'));
    urn
}

/// The UUID for which [`uuid_urn`] gives exactly `id`.
fn parse_uuid(id: &str) -> Option<u128> {
    let text = id.strip_prefix(UUID_SCHEME).filter(|text| text.len() == 36)?;
    text.bytes().enumerate().try_fold(0, |uuid, (at, byte)| match (byte, HYPHENS.contains(&at)) {
        (b'-', true) => Some(uuid),
        (b'0'..=b'9', false) => Some(uuid << 4 | u128::from(byte - b'0')),
        (b'a'..=b'f', false) => Some(uuid << 4 | u128::from(byte - b'a' + 10)),
        _ => None,
    })
}

const UUID_SCHEME: &str = "urn:uuid:";
const HYPHENS: [usize; 4] = [8, 13, 18, 23];
