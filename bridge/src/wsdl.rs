//! A target's WSDL: fetching it, taking settings from it, and serving it to senders.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Request, StatusCode, Uri};
use soapbridge_federation::{AuthScheme, Operation, Protocol, Replies, ReplyPattern};
use soapbridge_wsdl::{Loader, Location, Published, Requirements, Responses, Usage, Wsdl};
use tokio::sync::Mutex;

use crate::config::{Outlet, RouteConfig};
use crate::net::{self, Reply, is_secure};

pub(crate) enum Problem {
    /// It may be had later.
    Unreachable(String),
    /// It will not do for this route.
    Unusable(String),
}

/// The documents as they were last fetched, by location, in base64 and with their charset.
type Copies = BTreeMap<String, (String, Option<String>)>;

/// `route` with what its `to.wsdl` says. A copy is kept in the store's `folder`, if one is given, so
/// that the route can start while its target is down.
pub(crate) async fn complete(
    route: &RouteConfig,
    folder: Option<&Path>,
) -> Result<RouteConfig, Problem> {
    let Some(location) = &route.wsdl else { return Ok(route.clone()) };
    let unusable = |problem: String| {
        Problem::Unusable(format!("route \"{}\": {location}: {problem}", route.name()))
    };
    let wsdl = match load(route, location, folder).await {
        Ok(wsdl) => wsdl,
        Err(Problem::Unusable(problem)) => return Err(unusable(problem)),
        Err(Problem::Unreachable(problem)) => {
            return Err(Problem::Unreachable(format!("cannot fetch {location}: {problem}")));
        }
    };
    let requirements = wsdl
        .requirements(&route.to.url().to_string())
        .map_err(|error| unusable(error.to_string()))?;
    match unmet(route, &requirements)[..] {
        // What the services demand is for their own members to meet.
        _ if route.outlet != Outlet::Target => Ok(route.clone()),
        [] => Ok(adopt(route.clone(), &requirements)),
        ref demands => Err(unusable(demands.join("; "))),
    }
}

fn unmet(route: &RouteConfig, requirements: &Requirements) -> Vec<String> {
    let (security, scheme) =
        (requirements.security, route.auth.as_ref().map(|(scheme, _)| *scheme));
    let checks = [
        (
            requirements.reliability.usage == Usage::Required
                && route.to.protocol() != Protocol::Wsrm,
            "WS-ReliableMessaging; set `protocol = \"wsrm\"`",
        ),
        (security.https && !is_secure(route.to.url()), "HTTPS; give `url` an https URL"),
        (
            security.client_certificate && route.dialing.tls.own.is_none(),
            "a client certificate; set `tls.cert`",
        ),
        (security.http_basic && scheme != Some(AuthScheme::Basic), "HTTP Basic; set `auth`"),
        (
            security.username_token.is_some()
                && scheme.is_none_or(|scheme| scheme == AuthScheme::Basic),
            "a UsernameToken; set `auth`",
        ),
    ];
    let lacking = checks
        .into_iter()
        .filter(|(is_unmet, _)| *is_unmet)
        .map(|(_, demand)| format!("the target demands {demand}"));
    requirements.unsupported.iter().cloned().chain(lacking).collect()
}

fn adopt(mut route: RouteConfig, requirements: &Requirements) -> RouteConfig {
    /// Applies a setting that the WSDL has, unless the file gives it.
    fn take<B, T>(builder: B, is_given: bool, value: Option<T>, set: impl FnMut(B, T) -> B) -> B {
        value.filter(|_| !is_given).into_iter().fold(builder, set)
    }
    let (given, reliability) = (route.given, &requirements.reliability);
    if route.to.protocol() == Protocol::Wsrm && reliability.usage == Usage::Absent {
        tracing::warn!(route = route.name(), "the target's WSDL does not say that it speaks WS-RM");
    }
    let pattern = match (requirements.make_connection, requirements.responses) {
        (Usage::Required, _) => Some(ReplyPattern::Poll),
        (_, Responses::NonAnonymous) => Some(ReplyPattern::Callback),
        _ => None,
    };
    let mut to =
        take(route.to, given.soap, requirements.soap, |to, version| to.soap_version(version));
    to = take(to, given.version, reliability.versions.first(), |to, &version| to.version(version));
    to = take(to, given.addressing, requirements.addressing, |to, version| {
        to.addressing(Some(version))
    });
    to = take(to, given.reply_pattern, pattern, |to, pattern| to.reply_pattern(pattern));
    to = take(to, given.resend_interval, reliability.retransmission_interval, |to, span| {
        to.resend_interval(span)
    });
    to = take(
        to,
        given.keep_alive,
        reliability.inactivity_timeout.filter(|span| !span.is_zero()),
        |to, span| to.keep_alive(span / 5 * 2),
    );
    route.to = take(to, given.timestamp, Some(requirements.security.timestamp), |to, is_due| {
        to.timestamp(is_due)
    });

    let two_way = requirements.operations.iter().filter(|operation| operation.is_two_way());
    let actions: std::collections::BTreeSet<_> =
        two_way.map(|operation| operation.input_action.clone()).collect();
    route.route =
        take(route.route, given.replies || actions.is_empty(), Some(actions), |route, actions| {
            route.replies(Replies::Actions(actions))
        });
    for described in &requirements.operations {
        let mut operation = take(
            Operation::new(&described.input_action),
            false,
            described.body.clone(),
            Operation::element,
        );
        operation = take(operation, false, described.output_action.clone(), |operation, action| {
            operation.reply_action(action)
        });
        route.route = route.route.operation(operation);
    }
    route
}

async fn load(route: &RouteConfig, location: &str, folder: Option<&Path>) -> Result<Wsdl, Problem> {
    let file = folder.map(|folder| folder.join(format!(".wsdl-{}", route.name())));
    let mut copies = Copies::new();
    match (assemble(location, Some(route), &mut copies).await, file) {
        (Ok(wsdl), Some(file)) => {
            // Without the copy, the route only has to wait for its target when it next starts.
            let _ = std::fs::write(file, serde_json::to_vec(&copies).unwrap_or_default());
            Ok(wsdl)
        }
        (Err(Problem::Unreachable(problem)), Some(file)) => {
            copies = std::fs::read(file)
                .ok()
                .and_then(|bytes| serde_json::from_slice(&bytes).ok())
                .unwrap_or_default();
            let Ok(wsdl) = assemble(location, None, &mut copies).await else {
                return Err(Problem::Unreachable(problem));
            };
            tracing::warn!(route = route.name(), "using the last copy of {location}: {problem}");
            Ok(wsdl)
        }
        (result, _) => result,
    }
}

/// Fetches the documents as `route` would, and adds them to `copies`. With no route, reads them there.
async fn assemble(
    location: &str,
    route: Option<&RouteConfig>,
    copies: &mut Copies,
) -> Result<Wsdl, Problem> {
    let (mut loader, mut is_root) = (Loader::new(location), true);
    while let Some(wanted) = loader.next_wanted() {
        let document = match route {
            Some(route) => {
                fetch(route, &wanted, loader.remaining_bytes()).await.inspect(|(bytes, charset)| {
                    copies.insert(wanted.to_string(), (STANDARD.encode(bytes), charset.clone()));
                })
            }
            None => (copies.remove(&wanted.to_string()))
                .and_then(|(text, charset)| Some((STANDARD.decode(text).ok()?.into(), charset)))
                .ok_or_else(|| Problem::Unreachable("there is no copy".into())),
        };
        let supplied = document.map(|(bytes, charset)| loader.supply(bytes, charset.as_deref()));
        match (supplied, std::mem::take(&mut is_root)) {
            (Err(problem), true) => return Err(problem),
            // What a URL answers instead of a WSDL is often an error page that will pass.
            (Ok(Err(error)), true) if matches!(wanted, Location::Url(_)) => {
                return Err(Problem::Unreachable(error.to_string()));
            }
            (Ok(Err(error)), true) => return Err(Problem::Unusable(error.to_string())),
            (Err(_), false) => loader.skip(),
            (Ok(_), _) => {}
        }
    }
    let wsdl = loader.finish().map_err(|error| Problem::Unusable(error.to_string()))?;
    if !wsdl.not_loaded().is_empty() {
        tracing::warn!("these imports of {location} were not loaded: {:?}", wsdl.not_loaded());
    }
    Ok(wsdl)
}

async fn fetch(
    route: &RouteConfig,
    wanted: &Location,
    limit: usize,
) -> Result<(Bytes, Option<String>), Problem> {
    let url: Uri = match wanted {
        Location::File(path) => {
            return std::fs::read(path)
                .map(|bytes| (bytes.into(), None))
                .map_err(|error| Problem::Unusable(error.to_string()));
        }
        Location::Url(url) => url.parse().map_err(|_| Problem::Unusable("it is no URL".into()))?,
    };
    let mut request = Request::new(Bytes::new());
    let is_target =
        (url.scheme(), url.authority()) == (route.to.url().scheme(), route.to.url().authority());
    if let Some((AuthScheme::Basic, user)) = route.auth.as_ref().filter(|_| is_target) {
        request.headers_mut().insert(AUTHORIZATION, user.to_basic());
    }
    *request.uri_mut() = url;
    let response = net::fetch(route.dialing.client(), request, limit, FETCH_TIMEOUT)
        .await
        .map_err(Problem::Unreachable)?;
    if response.status() != StatusCode::OK {
        return Err(Problem::Unreachable(format!("it answered {}", response.status())));
    }
    let media_type = response
        .headers()
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .to_lowercase();
    let charset = media_type
        .split_once("charset=")
        .and_then(|(_, rest)| rest.split(';').next())
        .map(|name| name.trim_matches([' ', '"']).to_owned());
    Ok((response.into_body(), charset))
}

/// Answers `?wsdl` on a route.
#[derive(Debug)]
pub(crate) struct Publisher {
    folder: Option<PathBuf>,
    latest: Mutex<Option<(Instant, Option<Arc<Wsdl>>)>>,
}

impl Publisher {
    pub(crate) fn new(folder: Option<&Path>) -> Self {
        Self { folder: folder.map(Into::into), latest: Mutex::new(None) }
    }

    pub(crate) async fn answer(&self, route: &RouteConfig, head: &http::request::Parts) -> Reply {
        if route.outlet != Outlet::Target && route.wsdl.is_none() {
            return net::text(StatusCode::NOT_FOUND, "this route has no WSDL");
        }
        let Some(wsdl) = self.current(route).await else {
            return net::text(
                StatusCode::BAD_GATEWAY,
                "the target's WSDL cannot be had; the bridge's log says why",
            );
        };
        let host = head.headers.get(HOST).and_then(|value| value.to_str().ok());
        let listen = route.listen().cloned().unwrap_or_default();
        let host =
            host.or(listen.authority().map(|authority| authority.as_str())).unwrap_or_default();
        let address =
            format!("{}://{host}{}", listen.scheme_str().unwrap_or("http"), listen.path());
        let published = match route.from.protocol() {
            Protocol::Wsrm => Published::Wsrm {
                ordered: route.from.is_ordered(),
                inactivity: Some(route.from.inactivity_limit()),
            },
            Protocol::WsReliability => Published::WsReliability,
            _ => Published::Soap,
        };
        let query = head.uri.query().unwrap_or_default().to_owned();
        match tokio::task::spawn_blocking(move || wsdl.publish(&query, &address, published)).await {
            Ok(Some(text)) => net::reply(StatusCode::OK, "text/xml; charset=utf-8", text),
            _ => net::text(StatusCode::NOT_FOUND, "there is no such document; try ?wsdl"),
        }
    }

    /// The WSDL, fetched anew only now and then, so that senders cannot flood the target.
    async fn current(&self, route: &RouteConfig) -> Option<Arc<Wsdl>> {
        let mut latest = self.latest.lock().await;
        if latest.as_ref().is_none_or(|(at, wsdl)| {
            at.elapsed() > Duration::from_secs(if wsdl.is_some() { 60 } else { 1 })
        }) {
            let url = route.to.url();
            let location = route.wsdl.clone().unwrap_or_else(|| {
                format!("{url}{}wsdl", if url.query().is_some() { '&' } else { '?' })
            });
            let loaded = load(route, &location, self.folder.as_deref()).await.inspect_err(
                |(Problem::Unreachable(why) | Problem::Unusable(why))| {
                    tracing::warn!(
                        route = route.name(),
                        "cannot serve the WSDL at {location}: {why}"
                    );
                },
            );
            *latest = Some((Instant::now(), loaded.ok().map(Arc::new)));
        }
        latest.as_ref()?.1.clone()
    }
}

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
