//! The admin address.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::{Request, StatusCode};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use soapbridge_federation::{DeadLetter, Error};
use tokio::net::TcpListener;

use super::Daemon;
use super::report::{LetterReport, RouteReport};
use crate::config::Config;
use crate::failure::Result;
use crate::net::{self, Reply, Server, text};

/// How commands find the daemon that has a store open. It is kept in the store's folder.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) address: SocketAddr,
}

impl Contact {
    pub(crate) fn read(store: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(Self::path(store)).ok()?).ok()
    }

    fn publish(&self, store: &Path) -> std::io::Result<()> {
        std::fs::write(Self::path(store), serde_json::to_vec(self)?)
    }

    pub(super) fn withdraw(store: &Path) {
        let _ = std::fs::remove_file(Self::path(store));
    }

    fn path(store: &Path) -> PathBuf {
        store.join(".daemon")
    }
}

/// With no admin address configured, a free loopback port serves the commands.
pub(super) fn bind(config: &Config) -> Result<(TcpListener, SocketAddr)> {
    net::bind(config.admin.unwrap_or((Ipv4Addr::LOCALHOST, 0).into()))
}

pub(super) fn start(
    config: &Config,
    (listener, address): (TcpListener, SocketAddr),
    daemon: Arc<Daemon>,
) -> Server {
    if config.admin.is_some() {
        tracing::info!("admin address is http://{address}/");
    }
    if let Err(error) = (Contact { address }).publish(&config.store) {
        tracing::warn!("commands will not find this daemon: {error}");
    }
    Server::start(listener, move |request| {
        let daemon = daemon.clone();
        async move {
            let reply = answer(&daemon, request).await;
            Some(reply.unwrap_or_else(|error| text(StatusCode::SERVICE_UNAVAILABLE, error)))
        }
    })
}

async fn answer(daemon: &Daemon, request: Request<Incoming>) -> Result<Reply, Error> {
    let path: Vec<&str> = request.uri().path().split('/').filter(|part| !part.is_empty()).collect();
    match path[..] {
        ["live"] => Ok(text(StatusCode::OK, "live")),
        ["ready"] if daemon.is_draining.load(Ordering::Relaxed) => {
            Ok(text(StatusCode::SERVICE_UNAVAILABLE, "shutting down"))
        }
        ["ready"] => {
            daemon.store.health()?;
            for (_, handle) in &daemon.routes {
                handle.ready().await?;
            }
            Ok(text(StatusCode::OK, "ready"))
        }
        ["api", "routes"] => {
            let mut reports = Vec::new();
            for (route, handle) in &daemon.routes {
                reports.push(RouteReport::new(route, handle.status().await?));
            }
            Ok(json(&reports))
        }
        ["api", "dead-letters"] => {
            let mut reports = Vec::new();
            for (route, _) in &daemon.routes {
                let letters = DeadLetter::list(daemon.store.clone(), route.name())?;
                reports.extend(letters.into_iter().map(|letter| LetterReport::new(letter, None)));
            }
            Ok(json(&reports))
        }
        ["api", "dead-letters", id] => Ok(match DeadLetter::read(daemon.store.clone(), id)? {
            Some((letter, envelope)) => json(&LetterReport::new(letter, Some(envelope))),
            None => text(StatusCode::NOT_FOUND, "there is no such dead letter"),
        }),
        _ => Ok(text(StatusCode::NOT_FOUND, "not found")),
    }
}

fn json(value: &impl Serialize) -> Reply {
    net::reply(StatusCode::OK, "application/json", serde_json::to_vec(value).unwrap_or_default())
}
