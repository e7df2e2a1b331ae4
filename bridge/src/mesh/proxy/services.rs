//! Calls to the services in the proxy's own configuration.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{Request, Response, StatusCode, Uri};
use soapbridge_common::Entropy;
use soapbridge_mesh::hash;
use soapbridge_proxy::{Delivery, Kind, Outcome, Poll, Reply};
use soapbridge_soap::addressing::{EndpointReference, Headers};
use soapbridge_soap::{Code, Envelope, Fault, Version};
use tokio::sync::Semaphore;

use super::Proxy;
use super::message::{self, Message};
use crate::config::proxy::ServiceConfig;
use crate::mesh::work_on;
use crate::net::{Caller, Dialing, Progress, Unanswered};

#[derive(Debug)]
pub(super) struct Service {
    pub(super) config: ServiceConfig,
    caller: Caller,
    /// These bound the polls under way, and so the connections.
    polls: Semaphore,
    polls_at_host: Arc<Semaphore>,
}

impl Service {
    pub(super) fn all(configs: &BTreeMap<String, ServiceConfig>) -> BTreeMap<String, Self> {
        let (shared, mut hosts) = (Dialing::default().caller(), BTreeMap::new());
        let service = |(name, config): (&String, &ServiceConfig)| {
            let caller = if config.dialing == Dialing::default() {
                shared.clone()
            } else {
                config.dialing.caller()
            };
            let polls = hosts
                .entry(config.url.authority().map(ToString::to_string))
                .or_insert_with(|| Arc::new(Semaphore::new(POLLS_AT_ONCE)));
            (
                name.clone(),
                Self {
                    config: config.clone(),
                    caller,
                    polls: Semaphore::new(POLLS_AT_ONCE),
                    polls_at_host: polls.clone(),
                },
            )
        };
        configs.iter().map(service).collect()
    }

    pub(super) async fn post(
        &self,
        url: Uri,
        mut request: Request<Bytes>,
        limit: usize,
    ) -> Result<Response<Bytes>, Unanswered> {
        *request.uri_mut() = url;
        request
            .headers_mut()
            .extend(self.config.user.as_ref().map(|user| (AUTHORIZATION, user.to_basic())));
        self.caller.call(request, limit, self.config.timeout).await
    }

    /// A client's `To` names its proxy, and some stacks refuse what is not addressed to them.
    fn claim(&self, headers: &mut Headers) {
        if headers
            .to
            .as_ref()
            .is_some_and(|to| to.address().to_ascii_lowercase().contains("uniqueservicename="))
        {
            headers.to = Some(EndpointReference::new(self.config.url.to_string()));
        }
    }
}

impl Proxy {
    pub(super) async fn deliver(self: Arc<Self>, delivery: Delivery) {
        let outcome = self.call_service(&delivery).await;
        self.node.with(|node, now| node.handle_outcome(delivery.number, outcome, now));
    }

    async fn call_service(&self, delivery: &Delivery) -> Outcome {
        let message = match Message::unpack(&delivery.parcel, &self.limits) {
            Ok(message) => message,
            Err(why) => {
                return failed(
                    format!("the proxy at its service refused it: {why}"),
                    Version::guess(&delivery.parcel.headers()),
                );
            }
        };
        let (name, version) = (&delivery.service, message.version());
        let Some(service) = self.services.get(name) else {
            return failed(format!("{name} has left the configuration of its proxy"), version);
        };
        let in_doubt = |why: &str| {
            failed(format!("it may have run at {name}, and so was not sent again: {why}"), version)
        };
        let later = |why: String| {
            self.note(format!("the service {name} failed, and will be tried again: {why}"));
            Outcome::Later
        };
        if delivery.is_in_doubt && !service.config.is_repeatable {
            return in_doubt("the proxy stopped during the call");
        }
        let request = message.readdress(|headers| service.claim(headers));
        match service.post(service.config.url.clone(), request, self.limits.message_size).await {
            Err(Unanswered { why, progress: Progress::Answered }) => {
                failed(format!("it ran at {name}, but {why}"), version)
            }
            Err(Unanswered { why, progress: Progress::Unknown })
                if !service.config.is_repeatable =>
            {
                in_doubt(&why)
            }
            Err(Unanswered { why, .. }) => later(why),
            Ok(response) if is_busy(&response) => {
                later(format!("it answered {}", response.status()))
            }
            Ok(response) if delivery.kind == Kind::Request => Outcome::Done(Some(reply(&response))),
            Ok(response) if response.status().is_success() => Outcome::Done(None),
            // With no client to tell, this waits for someone to mend the address or the password.
            Ok(response) if matches!(response.status().as_u16(), 401 | 403 | 404 | 408) => {
                later(format!("it answered {}", response.status()))
            }
            Ok(response) => {
                let envelope =
                    Envelope::from_http(response.headers(), response.body().clone(), &self.limits);
                let fault = envelope.ok().and_then(|envelope| envelope.fault());
                let said = fault.map_or_else(
                    || response.status().to_string(),
                    |fault| format!("with a {fault}"),
                );
                Outcome::Failed(format!("{name} answered {said}"), None)
            }
        }
    }

    pub(super) async fn poll(self: Arc<Self>, poll: Poll) {
        let changed = self.poll_service(&poll).await.unwrap_or_else(|why| {
            self.note(format!("the service {} cannot be polled: {why}", poll.service));
            None
        });
        self.node.with(|node, now| node.handle_polled(poll.topic, changed, now));
    }

    async fn poll_service(&self, poll: &Poll) -> Result<Option<(u64, Reply)>, String> {
        let service = self.services.get(&poll.service).ok_or("it is not in the configuration")?;
        let _turn = service.polls.acquire().await;
        let turn_at_host = service.polls_at_host.acquire().await;
        let request = Message::unpack(&poll.request, &self.limits)?.readdress(|headers| {
            service.claim(headers);
            // The service must not take a poll for a repeat of the last.
            headers.message_id.iter_mut().for_each(|id| *id = Entropy::system().urn());
        });
        let mut exchange =
            pin!(service.post(service.config.url.clone(), request, self.limits.message_size));
        // A service that hangs must not hold up the others at its host.
        let quick = tokio::time::timeout(Duration::from_millis(250), &mut exchange).await;
        drop(turn_at_host);
        let response = if let Ok(outcome) = quick { outcome } else { exchange.await };
        let response = response.map_err(|failure| failure.why)?;
        let digest = work_on(response.body().len(), || {
            let envelope =
                Envelope::from_http(response.headers(), response.body().clone(), &self.limits);
            envelope.ok().map(|envelope| message::digest(&envelope, &service.config.ignore))
        });
        if is_busy(&response) || digest.is_none() && !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        let digest = digest.unwrap_or_else(|| hash(response.body()));
        Ok((Some(digest) != poll.digest).then(|| (digest, reply(&response))))
    }
}

/// Whether the service says that it did nothing, and should be asked again.
fn is_busy(response: &Response<Bytes>) -> bool {
    matches!(response.status(), StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS)
}

fn reply(response: &Response<Bytes>) -> Reply {
    Reply {
        status: response.status().as_u16(),
        parcel: message::pack(response.headers(), response.body()),
    }
}

fn failed(reason: String, version: Version) -> Outcome {
    let fault = Fault::new(Code::Receiver, format!("the request is a dead letter: {reason}"));
    Outcome::Failed(reason, Some(message::fault(&fault, version)))
}

const POLLS_AT_ONCE: usize = 32;
