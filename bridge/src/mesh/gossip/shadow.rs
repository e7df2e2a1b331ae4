//! The shadow service: it looks like one plain SOAP service, and reaches every member's.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full};
use soapbridge_federation::{HttpService, Replies};
use soapbridge_gossip::{NAMESPACE, Wishes};
use soapbridge_mesh::Parcel;
use soapbridge_soap::{Code, Envelope, Fault, Limits, Version, Writer};

use super::scope::Scope;
use crate::config::GossipTarget;
use crate::daemon::fault_reply;
use crate::mesh::work_on;
use crate::net::{self, Reply, accepted};

#[derive(Clone, Debug)]
pub(crate) struct Shadow {
    scope: Arc<Scope>,
    target: Arc<GossipTarget>,
}

/// A message that is ready for the mesh.
struct Packed {
    parcel: Parcel,
    wishes: Wishes,
    soap: Version,
    is_request: bool,
}

impl Shadow {
    pub(super) fn new(scope: Arc<Scope>, target: GossipTarget) -> Self {
        Self { scope, target: Arc::new(target) }
    }

    pub(crate) fn into_service(self) -> impl HttpService + Sync {
        tower::service_fn(move |request: Request<Full<Bytes>>| {
            let shadow = self.clone();
            async move {
                let (head, body) = request.into_parts();
                let request = Request::from_parts(head, body.collect().await?.to_bytes());
                Ok::<_, Infallible>(
                    shadow
                        .spread(&request)
                        .await
                        .unwrap_or_else(|fault| fault_reply(&request, &fault)),
                )
            }
        })
    }

    pub(crate) fn policy(&self) -> Reply {
        let settings = self.scope.node.peek(|node| node.settings.clone());
        let policy = soapbridge_gossip::policy(
            &self.target.scope,
            &self.target.wishes,
            settings.caps,
            &settings.filters,
        );
        net::reply(StatusCode::OK, "text/xml; charset=utf-8", policy)
    }

    async fn spread(&self, request: &Request<Bytes>) -> Result<Reply, Fault> {
        let Packed { parcel, wishes, soap, is_request } =
            work_on(request.body().len(), || self.pack(request))?;
        if is_request {
            return self.ask(parcel, &wishes, soap).await;
        }
        self.scope
            .node
            .with(|node, now| node.publish(parcel, &wishes, now))
            .map_err(Fault::unavailable)?;
        self.scope.node.synced().await;
        Ok(accepted())
    }

    fn pack(&self, request: &Request<Bytes>) -> Result<Packed, Fault> {
        let envelope =
            Envelope::from_http(request.headers(), request.body().clone(), &Limits::NONE)
                .map_err(|error| error.to_fault())?;
        let filters = self.scope.node.peek(|node| node.settings.filters.clone());
        let wishes = self.target.wishes.clone().amended(&envelope, &self.target.scope, &filters)?;
        let (mut headers, mut body) = (request.headers().clone(), request.body().clone());
        if envelope.headers().any(|block| block.namespace() == NAMESPACE) {
            // The services know nothing of gossip.
            let mut writer = Writer::owning(envelope.content(&[NAMESPACE]));
            envelope.http_action().inspect(|action| writer.action(action));
            let (head, rest) = writer.finish().into_request(Default::default()).into_parts();
            headers.extend(head.headers);
            body = rest;
        }
        let is_request = match &self.target.replies {
            Replies::All => true,
            Replies::Actions(actions) => {
                let stated = envelope.headers().find(|block| block.name() == "Action");
                stated.is_some_and(|action| actions.contains(&*action.text()))
            }
            _ => false,
        };
        Ok(Packed {
            parcel: Parcel::pack(&headers, body),
            wishes,
            soap: envelope.version(),
            is_request,
        })
    }

    async fn ask(&self, parcel: Parcel, wishes: &Wishes, soap: Version) -> Result<Reply, Fault> {
        let replies = self
            .scope
            .ask(parcel, wishes)
            .await
            .ok_or_else(|| Fault::unavailable("the bridge is shutting down"))?;
        let filters = self.scope.node.peek(|node| node.settings.filters.clone());
        match replies.to_body(wishes.filter.as_ref().and_then(|name| filters.get(name))) {
            Some(body) => {
                let mut writer = Writer::new(soap, body);
                writer.raw_header(replies.to_header());
                Ok(writer.finish().into_response(StatusCode::OK).map(Into::into))
            }
            None if replies.answered > 0 => Ok(accepted()),
            None => Err(Fault::new(
                Code::Receiver,
                match replies.first_failure {
                    Some(why) => format!(
                        "no member replied, and {} failed; the first said: {why}",
                        replies.failed
                    ),
                    None => format!(
                        "no member of the scope {} receives, or none replied in time",
                        self.target.scope
                    ),
                },
            )),
        }
    }
}
