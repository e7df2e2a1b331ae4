//! One route of the daemon.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use soapbridge_federation::{FederationLayer, ForSubscriptions, Reliable};
use soapbridge_soap::Fault;
use tokio_util::sync::CancellationToken;
use tower::{Layer, ServiceExt};

use super::ports::fault_reply;
use crate::admin::shards::Shard;
use crate::backing::Backing;
use crate::cluster::SharedRoute;
use crate::config::{Intake, RouteConfig, Side};
use crate::failure::{Failure, Result};
use crate::lock;
use crate::mesh::gossip::Shadow;
use crate::mesh::proxy::Proxy;
use crate::mesh::qos::Gauge;
use crate::mesh::{Dialer, Mesh};
use crate::net::Reply;
use crate::wsdl::{self, Problem, Publisher};

#[derive(Debug)]
pub(crate) struct Running {
    /// As the file has it, but with the ports that it got.
    pub(crate) config: RouteConfig,
    /// With what its WSDL adds, if that could be had.
    complete: Option<RouteConfig>,
    /// The store's, if it has one.
    folder: Option<PathBuf>,
    service: OnceLock<Service>,
    /// Why it has no service yet.
    trouble: Mutex<Option<String>>,
    publisher: Publisher,
    /// Its target, if that is gossip.
    shadow: Option<Shadow>,
    dialer: Option<Arc<Dialer>>,
    /// What answers at its listener, if it is the proxy's route.
    proxy: Option<Arc<Proxy>>,
    /// What it has seen of its target, if it publishes that.
    pub(crate) gauge: Option<Arc<Gauge>>,
    stopped: CancellationToken,
}

#[derive(Debug)]
enum Service {
    Whole(Reliable),
    Shared(Arc<SharedRoute>),
}

impl Running {
    /// A route that is only read from its store.
    pub(crate) fn idle(config: &RouteConfig, folder: Option<&Path>) -> Self {
        Self {
            config: config.clone(),
            complete: None,
            shadow: None,
            dialer: None,
            proxy: None,
            gauge: config.measuring.as_ref().map(|_| Arc::default()),
            folder: folder.map(Into::into),
            service: OnceLock::new(),
            trouble: Mutex::new(None),
            publisher: Publisher::new(folder),
            stopped: CancellationToken::new(),
        }
    }

    /// Checks the route against its target's WSDL, without touching the store.
    pub(super) async fn prepare(config: &RouteConfig, folder: Option<&Path>) -> Result<Self> {
        let mut route = Self::idle(config, folder);
        match wsdl::complete(config, folder).await {
            Ok(complete) => {
                complete.whole().check()?;
                route.complete = Some(complete);
            }
            Err(Problem::Unreachable(problem)) => route.note(problem),
            Err(Problem::Unusable(problem)) => return Err(Failure::Usage(problem)),
        }
        Ok(route)
    }

    /// Whether replacing it with `other` would change nothing. A listener's TLS is the port's affair.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let plain = |route: &Self| {
            let mut config = route.complete.clone()?;
            config.listeners_mut().for_each(|listener| listener.tls = None);
            Some(config)
        };
        self.service.get().or(other.service.get()).is_some()
            && plain(self).is_some()
            && plain(self) == plain(other)
    }

    /// Starts it. If it cannot start yet, it keeps trying, and refuses messages meanwhile.
    pub(super) async fn start(self, backing: Backing, mesh: Option<&Arc<Mesh>>) -> Arc<Self> {
        let shadow = mesh.and_then(|mesh| mesh.gossip.shadow(&self.config));
        let route = Arc::new(Self {
            shadow,
            proxy: mesh
                .and_then(|mesh| mesh.proxy.clone())
                .filter(|_| self.config.intake == Intake::Proxy),
            dialer: mesh.and_then(|mesh| Dialer::new(mesh, &self.config)),
            ..self
        });
        if let Some(complete) = &route.complete
            && route.open(complete, &backing).await
        {
            return route;
        }
        let waiting = route.clone();
        tokio::spawn(route.stopped.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(RETRY).await;
                match wsdl::complete(&waiting.config, waiting.folder.as_deref()).await {
                    Ok(complete) if waiting.open(&complete, &backing).await => break,
                    Ok(_) => {}
                    Err(Problem::Unreachable(problem) | Problem::Unusable(problem)) => {
                        waiting.note(problem)
                    }
                }
            }
        }));
        route
    }

    async fn open(&self, complete: &RouteConfig, backing: &Backing) -> bool {
        // Callbacks go to senders, who have no claim to the target's proxy or client certificate.
        let (callbacks, target) = (complete.dialing_back.client(), complete.dialing.client());
        let (shadow, dialer) = (self.shadow.clone(), self.dialer.clone());
        let (gauge, limit) = (self.gauge.clone(), complete.route.message_limits().message_size);
        let start = move |layer: FederationLayer| {
            let layer = match dialer.clone() {
                Some(dialer) => layer.callbacks(dialer.into_service(callbacks.clone())),
                None => layer.callbacks(callbacks.clone()),
            };
            match (shadow.clone(), gauge.clone()) {
                (Some(shadow), _) => layer.layer(shadow.into_service()),
                (_, Some(gauge)) => layer.layer(gauge.watch(target.clone(), limit)),
                _ => layer.layer(target.clone()),
            }
        };
        let (route, mut backlog) =
            (self.dialer.iter().fold(complete.whole(), |route, dialer| dialer.adapt(route)), None);
        let service = match backing {
            Backing::Cluster(cluster) => {
                Service::Shared(SharedRoute::open(cluster, route, move |layer| {
                    start(layer).handle()
                }))
            }
            Backing::Folder(store) => match FederationLayer::open(store.clone(), route) {
                Ok(layer) => Service::Whole(start(layer)),
                Err(error) => {
                    self.note(error.to_string());
                    return false;
                }
            },
        };
        if let Service::Whole(service) = self.service.get_or_init(|| service) {
            backlog = service.handle().status().await.map(|status| status.backlog).ok();
        }
        backlog =
            backlog.map(|own| own + self.proxy.as_ref().map_or(0, |proxy| proxy.figures().backlog));
        let [(from, listen), (to, target)] = complete.ends();
        tracing::info!(
            route = complete.name(),
            backlog,
            "listening for {from} on {listen}, sending {to} to {target}"
        );
        true
    }

    fn note(&self, trouble: String) {
        let mut noted = lock(&self.trouble);
        if noted.as_ref() != Some(&trouble) {
            tracing::warn!(
                route = self.config.name(),
                "the route cannot start yet, so messages stay with their senders: {trouble}"
            );
            *noted = Some(trouble);
        }
    }

    /// Why it is not running, if it should be.
    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone().filter(|_| self.service.get().is_none())
    }

    /// Why it is not running, unless it only waits for its target's WSDL.
    pub(super) fn failure(&self) -> Option<String> {
        self.complete.as_ref().and_then(|_| self.trouble())
    }

    /// The parts of it that run here.
    pub(crate) fn shards(&self) -> Vec<Shard> {
        match self.service.get() {
            Some(Service::Whole(service)) => vec![Shard {
                route: self.config.name().to_owned(),
                number: 0,
                handle: service.handle(),
            }],
            Some(Service::Shared(route)) => route.shards(),
            None => Vec::new(),
        }
    }

    pub(super) async fn stop(&self, timeout: Duration) {
        self.stopped.cancel();
        match self.service.get() {
            Some(Service::Whole(service)) => service.handle().drain(timeout).await,
            Some(Service::Shared(route)) => route.stop(timeout).await,
            None => {}
        }
    }

    /// Stops it for a reload. What is under way gets a moment, so that it need not be sent again.
    pub(super) async fn retire(&self) {
        self.stop(Duration::from_secs(2)).await;
    }

    /// Takes a message from the mesh; `None` if the route has not started.
    pub(crate) async fn take(&self, request: Request<Bytes>) -> Option<Response<Bytes>> {
        let Service::Whole(service) = self.service.get()? else { return None };
        let (head, body) = service.clone().oneshot(request.map(Full::new)).await.ok()?.into_parts();
        Some(Response::from_parts(head, body.collect().await.ok()?.to_bytes()))
    }

    pub(super) async fn answer(&self, side: Side, mut request: Request<Incoming>) -> Option<Reply> {
        if let Some(proxy) = &self.proxy {
            return Box::pin(proxy.answer(self, request)).await;
        }
        if side == Side::Subscribers {
            request.extensions_mut().insert(ForSubscriptions::default());
        } else if request.method() == Method::GET
            && let Some(query) = request.uri().query()
        {
            if let Some(shadow) =
                self.shadow.as_ref().filter(|_| query.eq_ignore_ascii_case("policy"))
            {
                return Some(shadow.policy());
            }
            return Some(
                Box::pin(self.publisher.answer(&self.config, &request.into_parts().0)).await,
            );
        }
        match self.service.get() {
            Some(Service::Whole(service)) => service.clone().oneshot(request).await.ok(),
            // Boxed, so that each connection of a lone bridge does not carry its size.
            Some(Service::Shared(route)) => {
                Some(Box::pin(route.answer(request)).await.map(Into::into))
            }
            None => Some(fault_reply(
                &request,
                &Fault::unavailable("the route has not started yet; send the message again later"),
            )),
        }
    }
}

const RETRY: Duration = Duration::from_secs(2);
