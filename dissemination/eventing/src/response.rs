//! What an event source sends.

use soapbridge_soap::addressing::EndpointReference;
use soapbridge_soap::xml::Escaped;
use soapbridge_soap::{Content, Envelope};

use crate::{Dialect, Expires, NAMESPACES, Reliability, Request};

/// The answer to a [`Request`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    /// For a new subscription, where to manage it.
    pub manager: Option<EndpointReference>,
    /// How long the subscription lasts.
    pub expires: Option<Expires>,
    /// For a new subscription, the reliable protocol that the source has agreed to.
    pub reliability: Option<Reliability>,
}

impl Grant {
    /// Reads a response, and leaves out what is unreadable.
    pub fn read(envelope: &Envelope) -> Self {
        let Some(body) = envelope.payload() else { return Self::default() };
        let expires = body.child("Expires").or_else(|| body.child("GrantedExpires"));
        let expires = expires.and_then(|expires| Expires::parse(&expires.text()));
        let is_endless = |expires: &Expires| {
            body.namespace() == NAMESPACES[1] && *expires == Expires::After(Default::default())
        };
        Self {
            manager: body
                .child("SubscriptionManager")
                .and_then(|to| EndpointReference::read(to).ok()),
            expires: expires
                .map(|expires| if is_endless(&expires) { Expires::Never } else { expires }),
            reliability: Reliability::read(body).ok().flatten(),
        }
    }

    /// The action and the body with which it answers `request`.
    pub fn to_message(&self, request: &Request, dialect: Dialect) -> (String, String) {
        let name = format!("{}Response", request.name());
        let mut content = String::from_iter(
            self.manager.iter().map(|to| dialect.reference("SubscriptionManager", to)),
        );
        let tag = dialect.pick("wse:Expires", "wse:GrantedExpires");
        content.extend(self.expires.map(|expires| format!("<{tag}>{expires}</{tag}>")));
        content.extend(self.reliability.map(Reliability::to_xml));
        let has_body = *request != Request::Unsubscribe || dialect == Dialect::W3c;
        (
            dialect.action(&name),
            if has_body { dialect.body(&name, &content) } else { String::new() },
        )
    }
}

/// Why a source ends a subscription before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// The subscriber does not take its events.
    DeliveryFailure,
    /// Any other.
    SourceCancelling,
}

/// The action and the body that tell a subscriber of the end.
pub fn subscription_end(
    dialect: Dialect,
    manager: &EndpointReference,
    status: EndReason,
    reason: &str,
) -> (String, String) {
    let manager = dialect.pick(dialect.reference("SubscriptionManager", manager), String::new());
    let (status, reason) = (dialect.action(&format!("{status:?}")), Escaped(reason));
    let content = format!(
        "{manager}<wse:Status>{status}</wse:Status><wse:Reason xml:lang=\"en\">{reason}</wse:Reason>"
    );
    (dialect.action("SubscriptionEnd"), dialect.body("SubscriptionEnd", &content))
}

/// Whether `envelope` tells of the end of a subscription.
pub fn is_subscription_end(envelope: &Envelope) -> bool {
    envelope
        .payload()
        .is_some_and(|body| NAMESPACES.iter().any(|uri| body.is(uri, "SubscriptionEnd")))
}

/// The action and the content of an event in its wrapper. Only 2011/03 defines one, so 2004/08 gets that.
pub fn wrap(action: &str, content: Content) -> (String, Content) {
    let attribute = format!("actionURI=\"{}\"", Escaped(action));
    (
        Dialect::W3c.action("WrappedSinkPortType/NotifyEvent"),
        content.wrapped(NAMESPACES[1], "Notify", &attribute),
    )
}
