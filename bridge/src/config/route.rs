//! From the keys of a `[[route]]` to a route.

use std::ops::Range;

use soapbridge_federation::Protocol::{Soap, WsReliability, Wsrm};
use soapbridge_federation::{Inbound, Limits, Outbound, Protocol, ReplyPattern, Route};

use super::file::{self, Key, required, value};
use super::source::{Mistake, Source};
use super::value::{Url, Value};
use super::{Given, RouteConfig, check_route, is_wildcard};

pub(super) fn build(
    source: &Source,
    keys: &file::Route,
    defaults: &file::Limits,
) -> Result<RouteConfig, Mistake> {
    let (listen, url) = (required(&keys.from.listen).0, required(&keys.to.url).0);
    check_route(&listen, &url).map_err(|problem| Mistake(keys.from.listen.span(), problem))?;
    if let Some(pattern) = &keys.to.reply_pattern
        && required(pattern) == ReplyPattern::Callback
        && keys.to.callback.is_none()
        && is_wildcard(&listen)
    {
        let problem = format!(
            "the target cannot call back to {listen}; set `callback` to this route's URL as the target sees it"
        );
        return Err(Mistake(pattern.span(), problem));
    }

    let route = Route::new(required(&keys.name))
        .limits(limits(&keys.limits, limits(defaults, Limits::default())?)?)
        .set(&keys.replies, Route::replies)
        .set(&keys.acknowledge, Route::acknowledge)
        .set(&keys.expiry, Route::expiry)
        .set(&keys.allow_callbacks, |route, hosts| {
            hosts.into_iter().fold(route, Route::allow_callbacks)
        });
    route.check().map_err(|error| Mistake(keys.name.span(), error.to_string()))?;
    if let Some(hosts) = &keys.allow_callbacks
        && let Some(host) = required(hosts).iter().find(|host| !is_host(host))
    {
        let problem = format!(
            "{host:?} is not a host; give a name or an IP address, with no scheme, port or path"
        );
        return Err(Mistake(hosts.span(), problem));
    }
    let mut config = RouteConfig::new(route, inbound(&keys.from)?, outbound(&keys.to)?, listen);

    config.wsdl = value(&keys.to.wsdl).map(|location| match Url::parse(&location) {
        Ok(_) => location,
        Err(_) => source.resolve(&location).display().to_string(),
    });
    config.given = Given {
        soap: keys.to.soap.is_some(),
        version: keys.to.version.is_some(),
        addressing: keys.to.addressing.is_some(),
        reply_pattern: keys.to.reply_pattern.is_some(),
        resend_interval: keys.to.resend_interval.is_some(),
        keep_alive: keys.to.keep_alive.is_some(),
        timestamp: keys.to.timestamp.is_some(),
        replies: keys.replies.is_some(),
    };
    Ok(config)
}

fn is_host(text: &str) -> bool {
    text.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok()
        || !text.contains([':', '/', '*', ' '])
}

fn inbound(keys: &file::From) -> Result<Inbound, Mistake> {
    let protocol = required(&keys.protocol);
    let for_wsrm = [
        span(&keys.assurance),
        span(&keys.ordered),
        span(&keys.incomplete),
        span(&keys.wcf_faults),
        span(&keys.nack),
    ];
    only_for(protocol, &[Wsrm], &for_wsrm)?;
    only_for(protocol, &[Wsrm, WsReliability], &[span(&keys.inactivity), span(&keys.extensions)])?;
    only_for(protocol, &[WsReliability], &[span(&keys.pool_lone_messages)])?;
    Ok(Inbound::new(protocol)
        .set(&keys.assurance, Inbound::assurance)
        .set(&keys.ordered, Inbound::ordered)
        .set(&keys.incomplete, Inbound::incomplete)
        .set(&keys.inactivity, Inbound::inactivity)
        .set(&keys.remember, Inbound::remember)
        .set(&keys.wait, Inbound::wait)
        .set(&keys.pool_lone_messages, Inbound::pool_lone_messages)
        .set(&keys.wcf_faults, Inbound::wcf_faults)
        .set(&keys.extensions, Inbound::extensions)
        .set(&keys.nack, Inbound::nack))
}

fn outbound(keys: &file::To) -> Result<Outbound, Mistake> {
    let protocol = required(&keys.protocol);
    only_for(protocol, &[Wsrm], &[span(&keys.version), span(&keys.offer), span(&keys.keep_alive)])?;
    only_for(protocol, &[Soap, WsReliability], &[span(&keys.ordered)])?;
    only_for(
        protocol,
        &[Soap, WsReliability],
        &[span(&keys.addressing).filter(|_| value(&keys.addressing) == Some(None))],
    )?;
    let for_reliable = [
        span(&keys.reply_pattern),
        span(&keys.callback),
        span(&keys.assurance),
        span(&keys.idle),
        span(&keys.sequence_length),
        span(&keys.extensions),
    ];
    only_for(protocol, &[Wsrm, WsReliability], &for_reliable)?;
    Ok(Outbound::new(protocol, required(&keys.url).0)
        .set(&keys.soap, Outbound::soap_version)
        .set(&keys.version, Outbound::version)
        .set(&keys.addressing, Outbound::addressing)
        .set(&keys.reply_pattern, Outbound::reply_pattern)
        .set(&keys.callback, |to, url| to.callback(url.0))
        .set(&keys.offer, Outbound::offer)
        .set(&keys.assurance, Outbound::assurance)
        .set(&keys.ordered, Outbound::ordered)
        .set(&keys.window, |to, count| to.window(saturate(count)))
        .set(&keys.connections, |to, count| to.connections(saturate(count)))
        .set(&keys.resend_interval, Outbound::resend_interval)
        .set(&keys.max_resend_interval, Outbound::max_resend_interval)
        .set(&keys.timeout, Outbound::timeout)
        .set(&keys.reply_wait, Outbound::reply_wait)
        .set(&keys.keep_alive, Outbound::keep_alive)
        .set(&keys.idle, Outbound::idle)
        .set(&keys.max_attempts, |to, count| to.max_attempts(count.try_into().unwrap_or(u32::MAX)))
        .set(&keys.sequence_length, Outbound::sequence_length)
        .set(&keys.extensions, Outbound::extensions)
        .set(&keys.timestamp, Outbound::timestamp))
}

fn limits(keys: &file::Limits, mut limits: Limits) -> Result<Limits, Mistake> {
    if let Some(size) = keys.message_size.as_ref().filter(|size| required(size).0 > LARGEST_MESSAGE)
    {
        return Err(Mistake(
            size.span(),
            "a message is held in memory whole, so give at most 256 MiB".into(),
        ));
    }
    let message = &mut limits.message;
    message.message_size =
        value(&keys.message_size).map_or(message.message_size, |size| saturate(size.0));
    message.header_size =
        value(&keys.header_size).map_or(message.header_size, |size| saturate(size.0));
    message.depth = value(&keys.depth).map_or(message.depth, saturate);
    message.attributes = value(&keys.attributes).map_or(message.attributes, saturate);
    limits.sequences = value(&keys.sequences).map_or(limits.sequences, saturate);
    limits.backlog = value(&keys.backlog).unwrap_or(limits.backlog);
    limits.held = value(&keys.held).unwrap_or(limits.held);
    limits.requests = value(&keys.requests).map_or(limits.requests, saturate);
    limits.request_bytes =
        value(&keys.request_bytes).map_or(limits.request_bytes, |size| saturate(size.0));
    limits.read_timeout = value(&keys.read_timeout).unwrap_or(limits.read_timeout);
    limits.client_sequences =
        value(&keys.client_sequences).map_or(limits.client_sequences, saturate);
    limits.client_held = value(&keys.client_held).unwrap_or(limits.client_held);
    Ok(limits)
}

/// Refuses keys that would have no effect with `protocol`.
fn only_for(
    protocol: Protocol,
    protocols: &[Protocol],
    keys: &[Option<Range<usize>>],
) -> Result<(), Mistake> {
    match keys.iter().flatten().next().filter(|_| !protocols.contains(&protocol)) {
        None => Ok(()),
        Some(span) => {
            let names: Vec<_> =
                protocols.iter().map(|protocol| format!("\"{protocol}\"")).collect();
            let problem = format!(
                "this is only for protocol {}, not \"{protocol}\"; remove it",
                names.join(" or ")
            );
            Err(Mistake(span.clone(), problem))
        }
    }
}

fn span<T>(key: &Key<T>) -> Option<Range<usize>> {
    key.as_ref().map(toml::Spanned::span)
}

pub(super) fn saturate(count: u64) -> usize {
    count.try_into().unwrap_or(usize::MAX)
}

/// Calls a builder's setter if its key is given.
trait Set: Sized {
    fn set<T: Clone>(self, key: &Key<T>, setter: impl FnOnce(Self, T) -> Self) -> Self {
        match value(key) {
            Some(value) => setter(self, value),
            None => self,
        }
    }
}

impl Set for Route {}
impl Set for Inbound {}
impl Set for Outbound {}

/// Turning it into UTF-8 can triple it, and it is in memory several times over.
const LARGEST_MESSAGE: u64 = 256 << 20;
