//! The ports that routes listen on, and the paths that tell routes apart.

use std::collections::{BTreeMap, HashMap};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, PoisonError, RwLock};

use futures_util::future::join_all;
use http::{Request, StatusCode, Uri};
use hyper::body::Incoming;
use rustls::ServerConfig;
use soapbridge_soap::xml::Excerpt;
use soapbridge_soap::{Code, Fault, Version, Writer};
use tokio::net::TcpListener;

use super::Running;
use crate::config::{Config, host_and_port, route_path};
use crate::failure::{Failure, Result};
use crate::net::tls::Tls;
use crate::net::{self, Door, Reply, Server};

/// By the address that the configuration gives.
#[derive(Default)]
pub(super) struct Ports(BTreeMap<SocketAddr, Port>);

struct Port {
    server: Server,
    bound: SocketAddr,
    door: Arc<Door>,
    paths: Arc<Paths>,
}

type ListenerTls = (Tls, Arc<ServerConfig>);
type Paths = RwLock<HashMap<String, Arc<Running>>>;

/// The ports for a configuration, with the new ones open but not yet served.
pub(super) struct Plan {
    /// For each route.
    sockets: Vec<(SocketAddr, Option<ListenerTls>)>,
    addresses: Vec<Uri>,
    new: BTreeMap<SocketAddr, (TcpListener, SocketAddr)>,
}

impl Plan {
    /// Each route's URL, with the port that it got.
    pub(super) fn take_addresses(&mut self) -> Vec<Uri> {
        std::mem::take(&mut self.addresses)
    }
}

impl Ports {
    pub(super) fn plan(&self, config: &Config) -> Result<Plan> {
        let mut plan = Plan { sockets: Vec::new(), addresses: Vec::new(), new: BTreeMap::new() };
        for route in &config.routes {
            let listen = &route.listen;
            let found = host_and_port(listen)
                .to_socket_addrs()
                .map_err(Failure::because(format!("cannot listen on {listen}")))?;
            let socket = found
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| Failure::Failed(format!("{listen} has no address")))?;
            let bound = match (self.0.get(&socket), plan.new.get(&socket)) {
                (Some(Port { bound, .. }), _) | (_, Some((_, bound))) => *bound,
                (None, None) => plan.new.entry(socket).or_insert(net::bind(socket)?).1,
            };
            let with_port = listen.to_string().replacen(":0/", &format!(":{}/", bound.port()), 1);
            plan.addresses.push(
                with_port
                    .parse()
                    .ok()
                    .filter(|_| socket.port() == 0)
                    .unwrap_or_else(|| listen.clone()),
            );
            let tls = route
                .listener_tls
                .as_ref()
                .map(|tls| tls.to_server().map(|config| (tls.clone(), config)))
                .transpose()
                .map_err(Failure::Usage)?;
            plan.sockets.push((socket, tls));
        }
        Ok(plan)
    }

    /// Serves `routes`, which are in the order of the plan's configuration, and nothing else.
    pub(super) fn apply(&mut self, mut plan: Plan, config: &Config, routes: &[Arc<Running>]) {
        let mut old = std::mem::take(&mut self.0);
        for (socket, tls) in &plan.sockets {
            let here = plan.sockets.iter().zip(routes).filter(|((other, _), _)| other == socket);
            let paths = here
                .map(|(_, route)| (route_path(&route.address).to_owned(), route.clone()))
                .collect();
            if let Some(port) = old.remove(socket) {
                port.door.set(config.caps, tls.clone());
                *port.paths.write().unwrap_or_else(PoisonError::into_inner) = paths;
                self.0.insert(*socket, port);
            } else if let Some((listener, bound)) = plan.new.remove(socket) {
                let (door, paths) = (Arc::<Door>::default(), Arc::new(RwLock::new(paths)));
                door.set(config.caps, tls.clone());
                let served = paths.clone();
                let server = Server::start(listener, door.clone(), move |request| {
                    dispatch(served.clone(), request)
                });
                self.0.insert(*socket, Port { server, bound, door, paths });
            }
        }
    }

    pub(super) async fn stop(&self) {
        join_all(self.0.values().map(|port| port.server.stop())).await;
    }
}

async fn dispatch(paths: Arc<Paths>, request: Request<Incoming>) -> Option<Reply> {
    let route = paths
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .get(route_path(request.uri()))
        .cloned();
    match route {
        Some(route) => route.answer(request).await,
        None => {
            let fault = Fault::new(
                Code::Sender,
                format!("no route listens on {}", Excerpt(request.uri().path())),
            );
            Some(fault_reply(&request, &fault.with_status(StatusCode::NOT_FOUND)))
        }
    }
}

pub(super) fn fault_reply(request: &Request<Incoming>, fault: &Fault) -> Reply {
    let version = Version::guess(request.headers());
    Writer::owning(fault.to_content(version))
        .finish()
        .into_response(fault.status(version))
        .map(Into::into)
}
