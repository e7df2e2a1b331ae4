//! Getting at a store: directly if it is free, or else through the daemon that has it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use serde::de::DeserializeOwned;
use soapbridge_federation::{MemoryStore, Store};
use soapbridge_storage::Error;

use crate::config::Config;
use crate::daemon::{Contact, open_store};
use crate::failure::{Failure, Result};
use crate::net;

pub(super) enum Reach {
    Store(Arc<dyn Store>),
    Daemon(Contact),
}

impl Reach {
    pub(super) fn new(config: &Config) -> Result<Self> {
        match open_store(config, false) {
            Ok(store) => Ok(Self::Store(store)),
            // A bridge that has never run has nothing stored.
            Err(Error::NotFound { .. }) => Ok(Self::Store(Arc::new(MemoryStore::new()))),
            Err(error @ Error::InUse { .. }) => {
                Contact::read(&config.store).map(Self::Daemon).ok_or(error.into())
            }
            Err(error) => Err(error.into()),
        }
    }
}

pub(super) async fn ask<T: DeserializeOwned>(daemon: &Contact, path: &str) -> Result<T> {
    let request = Request::get(format!("http://{}/api/{path}", daemon.address)).body(Bytes::new());
    let request = request.map_err(Failure::because("cannot ask the daemon"))?;
    let response = net::fetch(net::client(), request, usize::MAX, Duration::from_secs(60)).await;
    let response =
        response.map_err(Failure::because(format!("the daemon at {} failed", daemon.address)))?;
    match response.status().is_success() {
        true => serde_json::from_slice(response.body())
            .map_err(Failure::because("the daemon's answer is unreadable")),
        false => Err(Failure::Failed(String::from_utf8_lossy(response.body()).trim().to_owned())),
    }
}
