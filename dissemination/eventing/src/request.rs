//! What a subscriber sends.

use serde::{Deserialize, Serialize};
use soapbridge_soap::addressing::{self, EndpointReference};
use soapbridge_soap::xml::{Element, Escaped, Excerpt};
use soapbridge_soap::{Code, Envelope, Fault};

use crate::{Dialect, EXTENSIONS, Expires, Filter};

/// A request to an event source or its subscription manager.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Start a subscription.
    Subscribe(Box<Subscribe>, Option<Expires>),
    /// Make it last longer.
    Renew(Option<Expires>),
    /// Say how long it lasts.
    GetStatus,
    /// End it.
    Unsubscribe,
}

/// What a subscriber wants, and where.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscribe {
    /// Where events go.
    pub notify_to: EndpointReference,
    /// Where to say so if the source ends the subscription.
    pub end_to: Option<EndpointReference>,
    /// Whether each event comes inside a `Notify`.
    pub is_wrapped: bool,
    /// Which events.
    pub filter: Option<Filter>,
    /// The protocol that carries them, if not plain SOAP.
    pub reliability: Option<Reliability>,
    /// Where on the mesh the subscriber helps a tree. Only members can read and check it.
    pub relay: Option<String>,
}

/// A reliable way to carry notifications.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reliability {
    /// WS-ReliableMessaging 1.0.
    Wsrm10,
    /// WS-ReliableMessaging 1.1.
    Wsrm11,
    /// WS-Reliability 1.1.
    WsReliability,
}

impl Request {
    /// The dialect of `envelope`, whose addressing headers are in that version.
    pub fn dialect(
        envelope: &Envelope,
        addressing: Option<addressing::Version>,
    ) -> Result<Dialect, Fault> {
        let payload = envelope.payload();
        let inner = || {
            let mut elements = payload.into_iter().flat_map(Element::descendants);
            elements.find_map(|element| addressing::Version::from_namespace(element.namespace()))
        };
        payload.and_then(|body| Dialect::of(body.namespace(), addressing.or_else(inner))).ok_or_else(|| {
            let reason = "this is an event source; send it WS-Eventing's Subscribe, Renew, GetStatus \
                          or Unsubscribe, and post events to the route's own address";
            addressing.map_or_else(
                || Fault::new(Code::Sender, reason),
                |version| version.unsupported_action(reason.into()),
            )
        })
    }

    /// Reads the request in `envelope`.
    pub fn read(envelope: &Envelope, dialect: Dialect) -> Result<Self, Fault> {
        let unknown = |name| {
            let reason = format!("{} is not a request to an event source", Excerpt(name));
            dialect.addressing().unsupported_action(reason)
        };
        let body = envelope.payload().ok_or_else(|| unknown("an empty body"))?;
        let expires = body.child("Expires").filter(|expires| !expires.text().is_empty());
        let expires = expires.map(|expires| Expires::read(expires, dialect)).transpose()?;
        match body.name() {
            "Subscribe" => Ok(Self::Subscribe(Box::new(Subscribe::read(body, dialect)?), expires)),
            "Renew" => Ok(Self::Renew(expires)),
            "GetStatus" => Ok(Self::GetStatus),
            "Unsubscribe" => Ok(Self::Unsubscribe),
            other => Err(unknown(other)),
        }
    }

    /// The name of its body element, with which its action ends.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Subscribe(..) => "Subscribe",
            Self::Renew(_) => "Renew",
            Self::GetStatus => "GetStatus",
            Self::Unsubscribe => "Unsubscribe",
        }
    }

    /// Its body.
    pub fn to_xml(&self, dialect: Dialect) -> String {
        let lifetime = |expires: &Option<Expires>| {
            let lenient = dialect.pick("", " BestEffort=\"true\"");
            expires
                .map(|span| format!("<wse:Expires{lenient}>{span}</wse:Expires>"))
                .unwrap_or_default()
        };
        let content = match self {
            Self::Subscribe(subscribe, expires) => subscribe.to_xml(dialect, &lifetime(expires)),
            Self::Renew(expires) => lifetime(expires),
            Self::GetStatus | Self::Unsubscribe => String::new(),
        };
        dialect.body(self.name(), &content)
    }
}

impl Subscribe {
    /// All events, unwrapped and in plain SOAP.
    pub fn new(notify_to: EndpointReference) -> Self {
        Self {
            notify_to,
            end_to: None,
            is_wrapped: false,
            filter: None,
            reliability: None,
            relay: None,
        }
    }

    fn read(body: Element<'_>, dialect: Dialect) -> Result<Self, Fault> {
        let is_wrapped = is_wrapped(body, dialect)?;
        let notify_to = body.child("Delivery").and_then(|delivery| delivery.child("NotifyTo"));
        let notify_to = notify_to.ok_or_else(|| {
            let reason = "say where the events go, with a NotifyTo inside Delivery";
            dialect.fault("InvalidMessage", "NoDeliveryMechanismEstablished", reason)
        })?;
        let reference = |element| {
            EndpointReference::read(element).map_err(|why| dialect.unusable_address(&why))
        };
        let end_to = body.child("EndTo").map(reference).transpose()?;
        // WS-Management has a filter in its own namespace. To pass it over would send every event.
        let filter = body.children().find(|child| child.name() == "Filter");
        let relay = body.children().find(|child| child.is(EXTENSIONS, "Relay")).map(Element::text);
        Ok(Self {
            relay: relay.filter(|relay| relay.len() <= 256).map(Into::into),
            notify_to: reference(notify_to)?,
            end_to: end_to.filter(|to| !to.is_anonymous() && !to.is_none()),
            is_wrapped,
            filter: filter.map(|filter| Filter::read(filter, dialect)).transpose()?,
            reliability: Reliability::read(body).map_err(|why| {
                let name = "DeliveryModeRequestedUnavailable";
                dialect.fault(name, "NoDeliveryMechanismEstablished", why)
            })?,
        })
    }

    fn to_xml(&self, dialect: Dialect, expires: &str) -> String {
        let mut out =
            String::from_iter(self.end_to.iter().map(|to| dialect.reference("EndTo", to)));
        let notify_to = dialect.reference("NotifyTo", &self.notify_to);
        let form = &forms(dialect)[usize::from(self.is_wrapped)];
        out += &match (dialect, self.is_wrapped) {
            (Dialect::W3c, false) => format!("<wse:Delivery>{notify_to}</wse:Delivery>"),
            (Dialect::W3c, true) => {
                format!("<wse:Delivery>{notify_to}</wse:Delivery><wse:Format Name=\"{form}\"/>")
            }
            _ => format!("<wse:Delivery Mode=\"{form}\">{notify_to}</wse:Delivery>"),
        };
        out += expires;
        out.extend(self.filter.iter().map(|filter| filter.to_xml(dialect)));
        out.extend(self.reliability.map(Reliability::to_xml));
        out.extend(self.relay.iter().map(|relay| {
            format!("<sb:Relay xmlns:sb=\"{EXTENSIONS}\">{}</sb:Relay>", Escaped(relay))
        }));
        out
    }
}

/// What the dialect calls unwrapped and wrapped delivery.
fn forms(dialect: Dialect) -> [String; 2] {
    let names = ["DeliveryFormats/Unwrap", "DeliveryFormats/Wrap"];
    dialect
        .pick(["DeliveryModes/Push", "DeliveryModes/Wrap"], names)
        .map(|name| dialect.action(name))
}

fn is_wrapped(body: Element<'_>, dialect: Dialect) -> Result<bool, Fault> {
    let (element, attribute) = dialect.pick(("Delivery", "Mode"), ("Format", "Name"));
    let Some(form) = body.child(element).and_then(|element| element.attribute(attribute)) else {
        return Ok(false);
    };
    let known = forms(dialect);
    known.iter().position(|known| known.eq_ignore_ascii_case(&form)).map(|at| at == 1).ok_or_else(
        || {
            let (name, namespace) = (
                dialect.pick("SupportedDeliveryMode", "SupportedDeliveryFormat"),
                dialect.namespace(),
            );
            let detail = known
                .iter()
                .map(|uri| format!("<wse:{name} xmlns:wse=\"{namespace}\">{uri}</wse:{name}>"));
            let reason =
                format!("events cannot be sent as {}; ask for {}", Excerpt(&form), known[0]);
            dialect
                .fault(
                    "DeliveryModeRequestedUnavailable",
                    "DeliveryFormatRequestedUnavailable",
                    reason,
                )
                .with_detail(String::from_iter(detail))
        },
    )
}

impl Reliability {
    /// Finds our own element, or WS-RM's policy assertion, anywhere in `body`.
    pub(crate) fn read(body: Element<'_>) -> Result<Option<Self>, String> {
        let found =
            body.descendants().find_map(|element| match (element.namespace(), element.name()) {
                (EXTENSIONS, "Reliable") => {
                    let text = element.text();
                    let known =
                        Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(&text));
                    Some(known.map(|&(reliability, _)| reliability).ok_or_else(|| {
                        format!(
                            "Reliable is {}; use wsrm, wsrm-1.0 or wsreliability",
                            Excerpt(&text)
                        )
                    }))
                }
                ("http://docs.oasis-open.org/ws-rx/wsrmp/200702", "RMAssertion") => {
                    Some(Ok(Self::Wsrm11))
                }
                ("http://schemas.xmlsoap.org/ws/2005/02/rm/policy", "RMAssertion") => {
                    Some(Ok(Self::Wsrm10))
                }
                _ => None,
            });
        found.transpose()
    }

    pub(crate) fn to_xml(self) -> String {
        format!(
            "<sb:Reliable xmlns:sb=\"{EXTENSIONS}\">{}</sb:Reliable>",
            Self::NAMES[self as usize].1
        )
    }

    const NAMES: [(Self, &str); 3] = [
        (Self::Wsrm10, "wsrm-1.0"),
        (Self::Wsrm11, "wsrm"),
        (Self::WsReliability, "wsreliability"),
    ];
}
