//! The daemon's configuration.

mod file;
mod route;
mod source;
pub(crate) mod value;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Uri;
use soapbridge_federation::{Inbound, Outbound, Route};

use self::file::{required, value};
use self::source::{Mistake, Source};
use crate::failure::Result;

pub(crate) const DEFAULT_FILE: &str = "soapbridge.toml";
pub(crate) const DEFAULT_STORE: &str = "data";

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) store: PathBuf,
    pub(crate) cache_size: Option<u64>,
    pub(crate) admin: Option<SocketAddr>,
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
}

impl RouteConfig {
    pub(crate) fn name(&self) -> &str {
        self.route.name()
    }

    /// The whole route, reached at `address`.
    pub(crate) fn at(&self, address: Uri) -> Route {
        self.route.clone().from(self.from.clone().address(address)).to(self.to.clone())
    }
}

impl Config {
    pub(crate) fn new(store: PathBuf, routes: Vec<RouteConfig>) -> Self {
        Self { store, cache_size: None, admin: None, drain: Duration::from_secs(10), routes }
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let source = Source::read(path)?;
        Self::build(&source, &source.parse()?).map_err(|mistake| source.explain(mistake))
    }

    fn build(source: &Source, file: &file::File) -> Result<Self, Mistake> {
        let store = source.resolve(value(&file.store.path).as_deref().unwrap_or(DEFAULT_STORE));
        let mut config = Self::new(store, Vec::new());
        config.cache_size = value(&file.store.cache_size).map(|size| size.0);
        config.admin =
            file.admin.as_ref().map(|admin| value(&admin.listen).unwrap_or(DEFAULT_ADMIN));
        config.drain = value(&file.shutdown.drain).unwrap_or(config.drain);

        for keys in &file.route {
            let route = route::build(keys, &file.limits)?;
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
    (uri.host().unwrap_or_default().trim_matches(['[', ']']), uri.port_u16().unwrap_or(80))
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
