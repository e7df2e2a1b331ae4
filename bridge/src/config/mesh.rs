//! `[mesh]` and `[discovery]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use http::Uri;
use http::uri::Authority;
use soapbridge_gossip::{Caps, Filters, Rule};
use soapbridge_soap::encoding::decode_text;
use soapbridge_xpath::{Stylesheet, XPath};

use super::file::{self, required, scope, span, value};
use super::security::{self, Secret};
use super::source::{Mistake, Source};
use crate::net::is_secure;

#[derive(Clone, Debug)]
pub(crate) struct MeshConfig {
    pub(crate) wire: WireConfig,
    /// Hosts with their ports. Names are looked up while the daemon runs.
    pub(crate) peers: Vec<String>,
    pub(crate) caps: Caps,
    pub(crate) filters: Arc<Filters>,
}

/// What only a restart changes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WireConfig {
    pub(crate) listen: Vec<SocketAddr>,
    pub(crate) advertise: Option<SocketAddr>,
    pub(crate) key: Option<Secret>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DiscoveryConfig {
    /// Where to multicast; none if nowhere. The unspecified address leaves the choice to the system.
    pub(crate) interfaces: Vec<Ipv4Addr>,
    pub(crate) proxy: Option<Uri>,
    /// Where to be a discovery proxy.
    pub(crate) listen: Option<Uri>,
    pub(crate) scopes: Vec<String>,
}

impl MeshConfig {
    pub(super) fn build(
        source: &Source,
        keys: &file::Mesh,
        has_secrets: bool,
    ) -> Result<Self, Mistake> {
        let (listen, advertise) = (required(&keys.listen), value(&keys.advertise));
        let is_public = listen.iter().chain(&advertise).any(|address| !address.ip().is_loopback());
        if is_public && keys.key_file.is_none() && keys.key_env.is_none() {
            let problem = "other machines could reach this address; set `key_file` to a secret that all members share, \
                           such as the output of `openssl rand -hex 32`";
            return Err(Mistake(keys.listen.span(), problem.into()));
        }
        if let Some(span) = span(&keys.advertise).filter(|_| listen.len() > 1) {
            return Err(Mistake(
                span,
                "this cannot stand for several `listen` addresses; remove it".into(),
            ));
        }
        let peers = value(&keys.peers).unwrap_or_default();
        let is_peer =
            |peer: &&String| peer.parse::<Authority>().is_ok_and(|peer| peer.port().is_some());
        if let Some((peer, span)) = peers.iter().find(|peer| !is_peer(peer)).zip(span(&keys.peers))
        {
            return Err(Mistake(
                span,
                format!("{peer:?} is not a host with a port, such as \"10.0.0.2:7946\""),
            ));
        }
        let (defaults, mut filters) = (Caps::default(), Filters::default());
        for filter in &keys.filter {
            if filters.get(&required(&filter.name)).is_some() {
                return Err(Mistake(
                    filter.name.span(),
                    "there is a filter of this name already; rename it".into(),
                ));
            }
            filters.insert(required(&filter.name), rule(source, filter)?);
        }
        let key = has_secrets
            .then(|| security::key(source, &keys.key_file, &keys.key_env))
            .transpose()?;
        Ok(Self {
            wire: WireConfig { listen, advertise, key: key.flatten() },
            peers,
            caps: Caps {
                fanout: value(&keys.max_fanout).unwrap_or(defaults.fanout),
                hops: value(&keys.max_hops).unwrap_or(defaults.hops),
                ttl: value(&keys.max_ttl).unwrap_or(defaults.ttl).min(365 * defaults.ttl),
            },
            filters: Arc::new(filters),
        })
    }
}

fn rule(source: &Source, keys: &file::Filter) -> Result<Rule, Mistake> {
    match (value(&keys.keep), &keys.xslt) {
        (Some(reducer), None) => {
            let path = keys.value.as_ref().map(|path| {
                XPath::new(&required(path), scope(&keys.namespaces))
                    .map_err(|error| Mistake(path.span(), error.to_string()))
            });
            Ok(Rule::Reduce(reducer, path.transpose()?))
        }
        (None, Some(file)) if keys.value.is_none() => {
            let text = security::read(&source.resolve(&required(file))).and_then(|bytes| {
                decode_text(bytes.into(), None).map_err(|error| error.to_string())
            });
            let sheet = text.and_then(|text| {
                Stylesheet::parse(&text)
                    .map_err(|error| format!("the stylesheet will not do: {error}"))
            });
            sheet.map(Rule::Xslt).map_err(|problem| Mistake(file.span(), problem))
        }
        _ => Err(Mistake(
            keys.name.span(),
            "give a filter either `keep`, with or without `value`, or `xslt`".into(),
        )),
    }
}

impl DiscoveryConfig {
    pub(super) fn build(keys: &file::Discovery) -> Result<Self, Mistake> {
        let mut interfaces = Vec::new();
        for (text, span) in keys
            .interfaces
            .iter()
            .flat_map(|key| required(key).into_iter().map(|text| (text, key.span())))
        {
            let problem =
                || format!("{text:?} is not an IPv4 address; name each interface by its address");
            interfaces.push(text.parse().map_err(|_| Mistake(span, problem()))?);
        }
        match value(&keys.multicast) {
            Some(true) if interfaces.is_empty() => interfaces.push(Ipv4Addr::UNSPECIFIED),
            Some(false) => interfaces.clear(),
            _ => {}
        }
        if let Some(listen) = keys.listen.as_ref().filter(|listen| is_secure(&required(listen).0)) {
            return Err(Mistake(listen.span(), "a discovery proxy must have an http URL".into()));
        }
        let scopes = value(&keys.scopes).unwrap_or_default();
        if let Some(span) = span(&keys.scopes)
            .filter(|_| scopes.iter().any(|scope| scope.contains(char::is_whitespace)))
        {
            return Err(Mistake(span, "a scope is a URI; write %20 for a space".into()));
        }
        let [proxy, listen] = [&keys.proxy, &keys.listen].map(|url| value(url).map(|url| url.0));
        Ok(Self { interfaces, proxy, listen, scopes })
    }
}
