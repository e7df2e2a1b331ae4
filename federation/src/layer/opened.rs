use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use soapbridge_common::{Entropy, Timestamp};
use soapbridge_storage::Store;
use tokio::sync::{Semaphore, mpsc, watch};

use super::driver::{Command, Driver};
use super::reader::Reader;
use super::transport::Transport;
use super::{Handle, Reliable};
use crate::Route;
use crate::engine::Engine;
use crate::error::{Error, Result};

/// A route that was read from its store. It starts to run once it has somewhere to send to.
#[derive(Debug)]
pub(super) struct Opened {
    route: Arc<Route>,
    handle: Handle,
    reader: Arc<Reader>,
    slots: Arc<Semaphore>,
    has_room: watch::Receiver<bool>,
    idle: Mutex<Option<Idle>>,
}

#[derive(Debug)]
struct Idle {
    engine: Engine,
    store: Arc<dyn Store>,
    commands: mpsc::UnboundedReceiver<Command>,
    has_room: watch::Sender<bool>,
    claim: Claim,
}

impl Opened {
    pub(super) fn new(store: Arc<dyn Store>, route: Route) -> Result<Self> {
        let claim = Claim::new(&store, &route.name)?;
        let route = Arc::new(route);
        let engine =
            Engine::open(route.clone(), store.clone(), Entropy::system(), Timestamp::now())?;
        let (sender, commands) = mpsc::unbounded_channel();
        let (room_sender, has_room) = watch::channel(!engine.is_full());
        Ok(Self {
            slots: Arc::new(Semaphore::new(route.limits.requests.clamp(1, Semaphore::MAX_PERMITS))),
            idle: Mutex::new(Some(Idle { engine, store, commands, has_room: room_sender, claim })),
            handle: Handle { commands: sender },
            reader: Arc::new(Reader::new(route.limits)),
            has_room,
            route,
        })
    }

    /// Starts the route unless it is running, and returns a service for it.
    pub(super) fn start(
        &self,
        target: Transport,
        callbacks: Option<Transport>,
        waits_for_room: bool,
    ) -> Reliable {
        let idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(Idle { engine, store, commands, has_room, claim }) = idle {
            let mut driver = Driver {
                route: self.route.clone(),
                store,
                target,
                callbacks,
                commands,
                has_room,
                stop: None,
            };
            tokio::spawn(async move {
                driver.run(engine).await;
                // Whoever waits for the driver to go may open the route again at once.
                drop(claim);
                drop(driver);
            });
        }
        let has_room = waits_for_room.then(|| self.has_room.clone());
        Reliable::new(self.handle.clone(), self.reader.clone(), self.slots.clone(), has_room)
    }

    pub(super) fn handle(&self) -> Handle {
        self.handle.clone()
    }
}

/// Keeps two engines in one process from writing the same records.
#[derive(Debug)]
struct Claim((usize, String));

static CLAIMS: Mutex<BTreeSet<(usize, String)>> = Mutex::new(BTreeSet::new());

impl Claim {
    fn new(store: &Arc<dyn Store>, route: &str) -> Result<Self> {
        let key = (Arc::as_ptr(store).addr(), route.to_owned());
        match CLAIMS.lock().unwrap_or_else(PoisonError::into_inner).insert(key.clone()) {
            true => Ok(Self(key)),
            false => Err(Error::InUse(route.to_owned())),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMS.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.0);
    }
}
