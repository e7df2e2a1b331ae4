//! The ports that routes listen on, and the paths that tell routes apart.

use std::collections::{BTreeMap, HashMap};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use http::{Request, StatusCode, Uri};
use hyper::body::Incoming;
use soapbridge_federation::Reliable;
use soapbridge_soap::xml::Excerpt;
use soapbridge_soap::{Code, Fault, Version, Writer};
use tokio::net::TcpListener;
use tower::ServiceExt;

use crate::config::{host_and_port, route_path};
use crate::failure::{Failure, Result};
use crate::net::{self, Reply, Server};

type Paths = HashMap<String, Reliable>;

#[derive(Default)]
pub(super) struct Listeners {
    /// By host and port, as the routes' addresses give them.
    sockets: HashMap<(String, u16), SocketAddr>,
    listeners: BTreeMap<SocketAddr, (TcpListener, Paths)>,
}

impl Listeners {
    /// Opens the port for `listen` unless it is open, and returns the URL with the port that it got.
    pub(super) fn bind(&mut self, listen: &Uri) -> Result<Uri> {
        let (host, port) = host_and_port(listen);
        let found = (host, port)
            .to_socket_addrs()
            .map_err(Failure::because(format!("cannot listen on {listen}")))?;
        let mut address = found
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or_else(|| Failure::Failed(format!("{host} has no address")))?;
        let is_new = !self.listeners.contains_key(&address);
        if is_new {
            let (listener, bound) = net::bind(address)?;
            self.listeners.insert(bound, (listener, Paths::new()));
            address = bound;
        }
        self.sockets.insert((host.to_owned(), address.port()), address);
        let bound = format!(
            "http://{}:{}{}",
            listen.host().unwrap_or_default(),
            address.port(),
            listen.path()
        );
        Ok(if port == 0 {
            bound.parse().unwrap_or_else(|_| listen.clone())
        } else {
            listen.clone()
        })
    }

    /// Sends the requests for `address`, as `bind` returned it, to `service`.
    pub(super) fn add(&mut self, address: &Uri, service: Reliable) {
        let (host, port) = host_and_port(address);
        let socket = self.sockets.get(&(host.to_owned(), port));
        if let Some((_, paths)) = socket.and_then(|socket| self.listeners.get_mut(socket)) {
            paths.insert(route_path(address).to_owned(), service);
        }
    }

    pub(super) fn start(self) -> Vec<Server> {
        let start = |(listener, paths)| {
            let paths = Arc::new(paths);
            Server::start(listener, move |request| dispatch(Arc::clone(&paths), request))
        };
        self.listeners.into_values().map(start).collect()
    }
}

async fn dispatch(paths: Arc<Paths>, request: Request<Incoming>) -> Option<Reply> {
    if let Some(service) = paths.get(route_path(request.uri())) {
        return service.clone().oneshot(request).await.ok();
    }
    let fault =
        Fault::new(Code::Sender, format!("no route listens on {}", Excerpt(request.uri().path())));
    let packet = Writer::owning(fault.to_content(Version::guess(request.headers()))).finish();
    Some(packet.into_response(StatusCode::NOT_FOUND).map(Into::into))
}
