//! What is under `/api`. Commands ask the same questions of a store when no daemon has it.

use std::sync::{Arc, PoisonError, RwLock};

use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};
use soapbridge_federation::{
    DeadLetter, Error, Handle, SequenceStatus, Status, Store, StoredRoute, Whereabouts,
};

use super::report::{LetterReport, MessageReport, RouteReport, SequenceReport};
use crate::backup::Copyable;
use crate::daemon::Running;

/// A store and its routes, which may or may not be running.
#[derive(Debug)]
pub(crate) struct View {
    pub(crate) store: Arc<Copyable>,
    routes: RwLock<Vec<Arc<Running>>>,
}

/// Why a request to the API failed.
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::NotReplayable(_) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

impl View {
    pub(crate) fn new(store: Arc<Copyable>, routes: Vec<Arc<Running>>) -> Self {
        Self { store, routes: RwLock::new(routes) }
    }

    pub(crate) fn routes(&self) -> Vec<Arc<Running>> {
        self.routes.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn set_routes(&self, routes: Vec<Arc<Running>>) {
        *self.routes.write().unwrap_or_else(PoisonError::into_inner) = routes;
    }

    /// Routes that have left the configuration with something unfinished in the store.
    pub(crate) fn stranded(&self) -> Result<Vec<StoredRoute>, Error> {
        let (routes, mut stranded) = (self.routes(), Vec::new());
        for name in StoredRoute::names(self.store.clone())? {
            if routes.iter().all(|route| route.config.name() != name) {
                stranded.push(StoredRoute::read(self.store.clone(), &name)?);
            }
        }
        stranded
            .retain(|route| route.backlog > 0 || route.dead_letters + route.inbound_sequences > 0);
        Ok(stranded)
    }

    pub(super) async fn route_reports(&self) -> Result<Vec<RouteReport>, Error> {
        let mut reports = Vec::new();
        for route in self.routes() {
            let (status, trouble) = match route.handle() {
                Some(handle) => match handle.status().await {
                    Ok(status) => (status, None),
                    Err(error) => (Status::default(), Some(format!("{error}; see the log"))),
                },
                None => (
                    Status::read(self.store.clone(), route.config.at(route.address.clone()))?,
                    route.trouble(),
                ),
            };
            let mut report = RouteReport::new(&route.config, status);
            report.last_error = trouble.or(report.last_error);
            reports.push(report);
        }
        reports.extend(self.stranded()?.into_iter().map(RouteReport::stranded));
        Ok(reports)
    }

    pub(crate) async fn get(&self, path: &[&str]) -> Result<Value, Refusal> {
        Ok(match *path {
            ["routes"] => to_json(self.route_reports().await?),
            ["dead-letters"] => {
                let mut letters = self.search(DeadLetter::list).await?;
                // To the millisecond, so that a replay of all keeps a message behind the one it follows.
                letters.sort_by_key(|letter| letter.time);
                to_json(Vec::from_iter(
                    letters.into_iter().map(|letter| LetterReport::new(letter, None)),
                ))
            }
            ["dead-letters", id] => {
                let (letter, envelope) = self.dead_letter(id)?;
                to_json(LetterReport::new(letter, Some(envelope)))
            }
            ["sequences"] => {
                let mut reports = Vec::new();
                for route in self.routes() {
                    let sequences = match route.handle() {
                        Some(handle) => handle.sequences().await?,
                        None => SequenceStatus::read(
                            self.store.clone(),
                            route.config.at(route.address.clone()),
                        )?,
                    };
                    reports.extend(
                        sequences
                            .into_iter()
                            .map(|status| SequenceReport::new(route.config.name(), status)),
                    );
                }
                to_json(reports)
            }
            ["messages", id] => {
                let id = id.to_owned();
                let find = move |store, route: &str| {
                    Ok(Vec::from_iter(
                        Whereabouts::find(store, route, &id)?
                            .into_iter()
                            .map(|found| MessageReport::new(route, found)),
                    ))
                };
                to_json(self.search(find).await?)
            }
            _ => return Err(Error::NotFound("such resource".into()).into()),
        })
    }

    pub(super) async fn post(&self, path: &[&str]) -> Result<Value, Refusal> {
        match *path {
            ["routes", name, verb @ ("pause" | "resume")] => {
                self.handle(name)?.set_paused(verb == "pause").await?
            }
            ["dead-letters", id, "replay"] => {
                self.handle(&self.dead_letter(id)?.0.route)?.replay(id).await?
            }
            ["dead-letters", id, "purge"] => {
                self.handle(&self.dead_letter(id)?.0.route)?.purge(id).await?
            }
            ["sequences", id, verb @ ("close" | "terminate")] => {
                let mut outcome = Err(Error::NotFound(format!("sequence or group {id}")));
                for handle in self.routes().iter().filter_map(|route| route.handle()) {
                    if matches!(outcome, Err(Error::NotFound(_))) {
                        outcome = if verb == "close" {
                            handle.close_sequence(id).await
                        } else {
                            handle.terminate_sequence(id).await
                        };
                    }
                }
                outcome?;
            }
            _ => return Err(Error::NotFound("such action".into()).into()),
        }
        tracing::info!("an operator did this: {:?}", path.join(" "));
        Ok(json!({}))
    }

    /// Runs `look` on each route in the store, beside the runtime since it may read much.
    async fn search<T: Send + 'static>(
        &self,
        look: impl Fn(Arc<dyn Store>, &str) -> Result<Vec<T>, Error> + Send + 'static,
    ) -> Result<Vec<T>, Error> {
        let store = self.store.clone();
        let search = move || {
            let mut found = Vec::new();
            for route in StoredRoute::names(store.clone())? {
                found.extend(look(store.clone(), &route)?);
            }
            Ok(found)
        };
        tokio::task::spawn_blocking(search).await.unwrap_or(Err(Error::Stopped))
    }

    fn dead_letter(&self, id: &str) -> Result<(DeadLetter, String), Error> {
        DeadLetter::read(self.store.clone(), id)?
            .ok_or_else(|| Error::NotFound(format!("dead letter {id}")))
    }

    fn handle(&self, name: &str) -> Result<Handle, Error> {
        let route = self.routes().into_iter().find(|route| route.config.name() == name);
        route
            .ok_or_else(|| Error::NotFound(format!("route \"{name}\" in the configuration")))?
            .handle()
            .ok_or(Error::Stopped)
    }
}

fn to_json(value: impl Serialize) -> Value {
    serde_json::to_value(value).unwrap_or_default()
}
