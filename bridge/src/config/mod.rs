//! The daemon's configuration.

mod file;
mod route;
pub(crate) mod security;
mod source;
pub(crate) mod store;
pub(crate) mod value;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Uri;
use soapbridge_federation::{AuthScheme, Credentials, Inbound, Outbound, Route};
use tracing::Level;

use self::file::{required, value};
use self::security::Secret;
use self::source::{Mistake, Source};
use self::store::Home;
use crate::failure::Result;
use crate::logging::LogFormat;
use crate::net::tls::Tls;
use crate::net::{Caps, Dialing, is_secure};

pub(crate) const DEFAULT_FILE: &str = "soapbridge.toml";
pub(crate) const DEFAULT_STORE: &str = "data";

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) store: Home,
    pub(crate) admin: Option<SocketAddr>,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) caps: Caps,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: Level,
    /// Where it was read from, to read it again.
    pub(crate) file: Option<PathBuf>,
    /// How long to go on delivering after SIGTERM.
    pub(crate) drain: Duration,
    pub(crate) routes: Vec<RouteConfig>,
}

/// A route whose ends are kept apart until its listener has a port.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RouteConfig {
    pub(crate) route: Route,
    pub(crate) from: Inbound,
    pub(crate) to: Outbound,
    pub(crate) listen: Uri,
    pub(crate) listener_tls: Option<Tls>,
    pub(crate) dialing: Dialing,
    pub(crate) auth: Option<(AuthScheme, Credentials)>,
    /// A URL or a path.
    pub(crate) wsdl: Option<String>,
    pub(crate) given: Given,
}

/// Which settings the file gives, so that a WSDL must not change them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Given {
    pub(crate) soap: bool,
    pub(crate) version: bool,
    pub(crate) addressing: bool,
    pub(crate) reply_pattern: bool,
    pub(crate) resend_interval: bool,
    pub(crate) keep_alive: bool,
    pub(crate) timestamp: bool,
    pub(crate) replies: bool,
}

impl RouteConfig {
    pub(crate) fn new(route: Route, from: Inbound, to: Outbound, listen: Uri) -> Self {
        Self {
            route,
            from,
            to,
            listen,
            listener_tls: None,
            dialing: Dialing::default(),
            auth: None,
            wsdl: None,
            given: Given::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.route.name()
    }

    /// The whole route, reached at `address`.
    pub(crate) fn at(&self, address: Uri) -> Route {
        let to = self
            .auth
            .iter()
            .cloned()
            .fold(self.to.clone(), |to, (scheme, user)| to.auth(scheme, user));
        self.route.clone().from(self.from.clone().address(address)).to(to)
    }
}

impl Config {
    pub(crate) fn new(store: impl Into<Home>, routes: Vec<RouteConfig>) -> Self {
        Self {
            store: store.into(),
            admin: None,
            admin_token: None,
            caps: Caps::default(),
            log_format: LogFormat::Text,
            log_level: Level::INFO,
            file: None,
            drain: Duration::from_secs(10),
            routes,
        }
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::read(path, true)
    }

    /// For commands that only look at the store, whose user need not have the daemon's secrets.
    pub(crate) fn load_without_secrets(path: &Path) -> Result<Self> {
        Self::read(path, false)
    }

    fn read(path: &Path, has_secrets: bool) -> Result<Self> {
        let source = Source::read(path)?;
        let config = Self::build(&source, &source.parse()?, has_secrets)
            .map_err(|mistake| source.explain(mistake))?;
        Ok(Self { file: Some(path.to_owned()), ..config })
    }

    fn build(source: &Source, file: &file::File, has_secrets: bool) -> Result<Self, Mistake> {
        let mut config = Self::new(Home::build(source, file)?, Vec::new());
        config.admin =
            file.admin.as_ref().map(|admin| value(&admin.listen).unwrap_or(DEFAULT_ADMIN));
        config.drain = value(&file.shutdown.drain).unwrap_or(config.drain);

        config.log_format = value(&file.log.format).unwrap_or(config.log_format);
        config.log_level = value(&file.log.level).unwrap_or(config.log_level);
        let (caps, listeners) = (&mut config.caps, &file.listeners);
        caps.connections = value(&listeners.connections).map_or(caps.connections, route::saturate);
        caps.per_client =
            value(&listeners.connections_per_client).map_or(caps.per_client, route::saturate);
        caps.idle_timeout = value(&listeners.idle_timeout)
            .unwrap_or(caps.idle_timeout)
            .min(Duration::from_secs(86_400));
        if let Some(admin) = file.admin.as_ref().filter(|_| has_secrets) {
            config.admin_token = security::secret(source, &admin.token_file, &admin.token_env)?;
            if let Some(listen) = admin.listen.as_ref().filter(|listen| {
                !required(listen).ip().is_loopback() && config.admin_token.is_none()
            }) {
                return Err(Mistake(
                    listen.span(),
                    "other machines could reach this address; set `token_file` or `token_env`"
                        .into(),
                ));
            }
        }

        for keys in &file.route {
            let mut route = route::build(source, keys, &file.limits)?;
            if has_secrets {
                security::apply(source, keys, &mut route)?;
            }
            let clash = |problem: String| Err(Mistake(keys.from.listen.span(), problem));
            if config.routes.iter().any(|other| other.name() == route.name()) {
                let problem =
                    format!("there is another route called {:?}; rename one", required(&keys.name));
                return Err(Mistake(keys.name.span(), problem));
            }
            if let Some(other) =
                config.routes.iter().find(|other| is_same_endpoint(&other.listen, &route.listen))
            {
                return clash(format!(
                    "route {:?} listens here too; give each route its own path",
                    other.name()
                ));
            }
            if config.admin.is_some_and(|admin| {
                is_same_socket(&route.listen, &admin.ip().to_string(), admin.port())
            }) {
                return clash("[admin] listens on this port; give the route another".into());
            }
            let (host, port) = host_and_port(&route.listen);
            let mut neighbours =
                config.routes.iter().filter(|other| is_same_socket(&other.listen, host, port));
            if let Some(other) = neighbours.find(|other| other.listener_tls != route.listener_tls) {
                return clash(format!(
                    "route {:?} has other TLS settings on this port; make them the same, or use another port",
                    other.name()
                ));
            }
            config.routes.push(route);
        }
        if config.routes.is_empty() {
            return Err(Mistake(
                0..0,
                "there is no route; add a [[route]] with `name`, `from` and `to`".into(),
            ));
        }
        Ok(config)
    }
}

pub(crate) fn check_route(listen: &Uri, target: &Uri) -> Result<(), String> {
    if listen.query().is_some() {
        Err("a URL to listen on cannot have a query; remove it".into())
    } else if is_same_endpoint(listen, target) {
        Err("the route would send its messages to itself; give the target another URL".into())
    } else {
        Ok(())
    }
}

/// The host without the brackets of an IPv6 address, and the port.
pub(crate) fn host_and_port(uri: &Uri) -> (&str, u16) {
    (
        uri.host().unwrap_or_default().trim_matches(['[', ']']),
        uri.port_u16().unwrap_or(if is_secure(uri) { 443 } else { 80 }),
    )
}

/// The path by which a request finds its route.
pub(crate) fn route_path(uri: &Uri) -> &str {
    uri.path().trim_end_matches('/')
}

pub(crate) fn is_wildcard(uri: &Uri) -> bool {
    host_and_port(uri).0.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
}

fn is_same_endpoint(one: &Uri, other: &Uri) -> bool {
    let (host, port) = host_and_port(other);
    is_same_socket(one, host, port) && route_path(one) == route_path(other)
}

fn is_same_socket(uri: &Uri, host: &str, port: u16) -> bool {
    let plain = |host: &str| host.to_ascii_lowercase().replace("localhost", "127.0.0.1");
    let own = host_and_port(uri);
    port != 0 && own.1 == port && plain(own.0) == plain(host)
}

const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9090);
