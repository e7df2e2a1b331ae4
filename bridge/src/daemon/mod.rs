//! `soapbridge run`.

mod admin;
mod listeners;
pub(crate) mod report;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use soapbridge_federation::{FederationLayer, Handle, SledStore, Store};
use tokio::signal::unix::{SignalKind, signal};
use tower::Layer;

pub(crate) use self::admin::Contact;
use self::listeners::Listeners;
use crate::config::{Config, RouteConfig};
use crate::failure::{Failure, Result};
use crate::net;

/// What the admin address reports on.
struct Daemon {
    store: Arc<dyn Store>,
    routes: Vec<(RouteConfig, Handle)>,
    is_draining: AtomicBool,
}

pub(crate) async fn run(config: Config) -> Result<()> {
    let listen_for = |kind| signal(kind).map_err(Failure::because("cannot handle signals"));
    let (mut terminate, mut interrupt) =
        (listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?);
    let mut stop_signal =
        async || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };

    let store = open_store(&config, true)?;
    let mut listeners = Listeners::default();
    let admin_listener = admin::bind(&config)?;
    // Nothing is sent until every route has its port and has been read from the store.
    let mut layers = Vec::new();
    for route in &config.routes {
        let address = listeners.bind(&route.listen)?;
        layers.push((FederationLayer::open(store.clone(), route.at(address.clone()))?, address));
    }
    let mut routes = Vec::new();
    for (route, (layer, address)) in config.routes.iter().zip(layers) {
        listeners.add(&address, layer.layer(net::client()));
        let backlog = layer.handle().status().await.map(|status| status.backlog).ok();
        let (from, to, target) = (route.from.protocol(), route.to.protocol(), route.to.url());
        tracing::info!(
            route = route.name(),
            backlog,
            "listening for {from} on {address}, sending {to} to {target}"
        );
        routes.push((route.clone(), layer.handle()));
    }
    let daemon =
        Arc::new(Daemon { store: store.clone(), routes, is_draining: AtomicBool::new(false) });
    let admin = admin::start(&config, admin_listener, daemon.clone());
    let servers = listeners.start();

    stop_signal().await;
    tracing::info!("refusing new messages, and delivering for up to {:?}", config.drain);
    daemon.is_draining.store(true, Ordering::Relaxed);
    let drain =
        |timeout| join_all(daemon.routes.iter().map(move |(_, handle)| handle.drain(timeout)));
    tokio::select! {
        _ = drain(config.drain) => {}
        () = stop_signal() => drop(drain(std::time::Duration::ZERO).await),
    }
    join_all(servers.iter().chain([&admin]).map(net::Server::stop)).await;
    Contact::withdraw(&config.store);
    store.close()?;
    tracing::info!("stopped; whatever was not delivered waits in {}", config.store.display());
    Ok(())
}

pub(crate) fn open_store(
    config: &Config,
    create: bool,
) -> Result<Arc<SledStore>, soapbridge_storage::Error> {
    let options = SledStore::options().create(create);
    let options =
        config.cache_size.into_iter().fold(options, |options, size| options.cache_size(size));
    options.open(&config.store).map(Arc::new)
}
