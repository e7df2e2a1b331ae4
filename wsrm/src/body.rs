//! The bodies that create, close and terminate a sequence, checked on their way from and to the
//! generated wire types.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use soapbridge_common::xsd::{format_duration, parse_duration, parse_number};
use soapbridge_soap::addressing::{self, EndpointReference};
use soapbridge_soap::xml::{Element, Excerpt, complete_escaping};
use soapbridge_soap::{Envelope, Fault};
use yaserde::{YaDeserialize, YaSerialize};

use crate::headers::{checked_identifier, malformed};
use crate::{ROLLOVER, Version, generated as wire};

/// The body of a protocol message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// `CreateSequence`.
    Create(Create),
    /// `CreateSequenceResponse`.
    Created(Created),
    /// `CloseSequence`.
    Close(Shutdown),
    /// `CloseSequenceResponse`, with the sequence's identifier.
    Closed(String),
    /// `TerminateSequence`.
    Terminate(Shutdown),
    /// `TerminateSequenceResponse`, with the sequence's identifier.
    Terminated(String),
}

impl Body {
    /// Reads the envelope's body, if it is one of WS-RM's.
    pub fn read(envelope: &Envelope) -> Result<Option<(Version, Self)>, Fault> {
        let Some(element) = envelope.payload() else { return Ok(None) };
        let Some(version) = Version::from_namespace(element.namespace()) else { return Ok(None) };
        let body = match element.name() {
            "CreateSequence" => Self::Create(Create::read(element)?),
            "CreateSequenceResponse" => Self::Created(Created::read(element)?),
            "CloseSequence" if version == Version::V1_1 => {
                let wire::CloseSequence { identifier, last_msg_number } = decode(element)?;
                Self::Close(Shutdown::read(identifier, last_msg_number)?)
            }
            "TerminateSequence" => {
                let wire::TerminateSequence { identifier, last_msg_number } = decode(element)?;
                Self::Terminate(Shutdown::read(identifier, last_msg_number)?)
            }
            // CXF answers for a sequence that it does not know with an empty response.
            "CloseSequenceResponse" if element.children().next().is_none() => {
                Self::Closed(String::new())
            }
            "TerminateSequenceResponse" if element.children().next().is_none() => {
                Self::Terminated(String::new())
            }
            "CloseSequenceResponse" => {
                Self::Closed(decode::<wire::CloseSequenceResponse>(element)?.identifier)
            }
            "TerminateSequenceResponse" => {
                Self::Terminated(decode::<wire::TerminateSequenceResponse>(element)?.identifier)
            }
            name => {
                return Err(malformed(format!("this version of WS-RM has no {}", Excerpt(name))));
            }
        };
        Ok(Some((version, body)))
    }

    /// The element's name, which also ends the message's action.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Create(_) => "CreateSequence",
            Self::Created(_) => "CreateSequenceResponse",
            Self::Close(_) => "CloseSequence",
            Self::Closed(_) => "CloseSequenceResponse",
            Self::Terminate(_) => "TerminateSequence",
            Self::Terminated(_) => "TerminateSequenceResponse",
        }
    }

    /// Writes the element, without what `version` lacks. References keep only their address.
    pub fn to_xml(&self, version: Version, addressing: addressing::Version) -> String {
        let is_new = version == Version::V1_1;
        let reference =
            |to: &EndpointReference| wire::EndpointReference { address: to.address().into() };
        let last = |end: &Shutdown| end.last.filter(|&n| is_new && n > 0).map(|n| n.to_string());
        let xml = match self {
            Self::Create(create) => encode(&wire::CreateSequence {
                acks_to: reference(&create.acks_to),
                expires: create.expires.map(format_duration),
                offer: create.offer.as_ref().map(|offer| wire::Offer {
                    identifier: offer.id.clone(),
                    endpoint: is_new
                        .then(|| reference(offer.endpoint.as_ref().unwrap_or(&create.acks_to))),
                    // Any stated behaviour changes how gSOAP treats the requests, for the worse.
                    ..wire::Offer::default()
                }),
            }),
            Self::Created(created) => encode(&wire::CreateSequenceResponse {
                identifier: created.id.clone(),
                expires: created.expires.map(format_duration),
                incomplete_sequence_behavior: (created.behavior.filter(|_| is_new))
                    .map(|behavior| behavior.name().into()),
                accept: created.accept.as_ref().map(|to| wire::Accept { acks_to: reference(to) }),
            }),
            Self::Close(end) => encode(&wire::CloseSequence {
                identifier: end.id.clone(),
                last_msg_number: last(end),
            }),
            Self::Terminate(end) => encode(&wire::TerminateSequence {
                identifier: end.id.clone(),
                last_msg_number: last(end),
            }),
            Self::Closed(id) => encode(&wire::CloseSequenceResponse { identifier: id.clone() }),
            Self::Terminated(id) => {
                encode(&wire::TerminateSequenceResponse { identifier: id.clone() })
            }
        };
        let rebind = |xml: String, prefix: &str, from: &str, to: &str| {
            xml.replace(&format!("xmlns:{prefix}=\"{from}\""), &format!("xmlns:{prefix}=\"{to}\""))
        };
        let xml = rebind(xml, "wsrm", WIRE_RM, version.namespace());
        rebind(xml, "wsa", WIRE_ADDRESSING, addressing.namespace())
    }
}

/// A request for a sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Create {
    /// Where acknowledgements go.
    pub acks_to: EndpointReference,
    /// The lifetime that is asked for; `None` for no end.
    pub expires: Option<Duration>,
    /// A sequence for the replies.
    pub offer: Option<Offer>,
}

impl Create {
    /// A request with no lifetime and no offer.
    pub fn new(acks_to: EndpointReference) -> Self {
        Self { acks_to, expires: None, offer: None }
    }

    fn read(element: Element<'_>) -> Result<Self, Fault> {
        let acks_to = reference(Some(element), "AcksTo")?
            .ok_or_else(|| malformed("CreateSequence needs an AcksTo"))?;
        let create: wire::CreateSequence = decode(element)?;
        let offer = match create.offer {
            Some(offer) => Some(Offer {
                id: checked_identifier(offer.identifier)?,
                endpoint: reference(element.child("Offer"), "Endpoint")?,
            }),
            None => None,
        };
        Ok(Self { acks_to, expires: lifetime(create.expires)?, offer })
    }
}

/// A sequence that the source offers for replies.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offer {
    /// Its identifier.
    pub id: String,
    /// Where its protocol messages go. WS-RM 1.0 does not say.
    pub endpoint: Option<EndpointReference>,
}

impl Offer {
    /// An offer that names no endpoint of its own.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), endpoint: None }
    }
}

/// The grant of a sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Created {
    /// Its identifier.
    pub id: String,
    /// The lifetime that is granted; `None` for no end.
    pub expires: Option<Duration>,
    /// What the destination does about gaps at the end.
    pub behavior: Option<IncompleteSequenceBehavior>,
    /// Where acknowledgements of replies go, if the offer is taken.
    pub accept: Option<EndpointReference>,
}

impl Created {
    /// A grant that says nothing but the identifier.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), expires: None, behavior: None, accept: None }
    }

    fn read(element: Element<'_>) -> Result<Self, Fault> {
        let created: wire::CreateSequenceResponse = decode(element)?;
        let behavior = created.incomplete_sequence_behavior.unwrap_or_default();
        Ok(Self {
            id: checked_identifier(created.identifier)?,
            expires: lifetime(created.expires)?,
            behavior: (IncompleteSequenceBehavior::ALL.into_iter())
                .find(|known| known.name().eq_ignore_ascii_case(&behavior)),
            // CXF declines an offer by accepting it with the `none` address.
            accept: reference(element.child("Accept"), "AcksTo")?.filter(|to| !to.is_none()),
        })
    }
}

/// A request to close or terminate a sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shutdown {
    /// Its identifier.
    pub id: String,
    /// The highest number that was sent.
    pub last: Option<u64>,
}

impl Shutdown {
    /// A request about the sequence `id`.
    pub fn new(id: impl Into<String>, last: Option<u64>) -> Self {
        Self { id: id.into(), last }
    }

    fn read(id: String, last: Option<String>) -> Result<Self, Fault> {
        let last = match last.as_deref().map(parse_number) {
            // gSOAP and CXF write 0 for an empty sequence.
            None | Some(Ok(0)) => None,
            Some(Ok(number @ ..=ROLLOVER)) => Some(number),
            Some(_) => return Err(malformed(format!("LastMsgNumber must be 1 to {ROLLOVER}"))),
        };
        Ok(Self { id, last })
    }
}

/// What a destination does with a sequence that ends with gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IncompleteSequenceBehavior {
    /// It delivers none of the messages.
    DiscardEntireSequence,
    /// It delivers only the messages before the first gap.
    DiscardFollowingFirstGap,
    /// It delivers all that it acknowledged.
    NoDiscard,
}

impl IncompleteSequenceBehavior {
    const ALL: [Self; 3] =
        [Self::DiscardEntireSequence, Self::DiscardFollowingFirstGap, Self::NoDiscard];

    fn name(self) -> &'static str {
        match self {
            Self::DiscardEntireSequence => "DiscardEntireSequence",
            Self::DiscardFollowingFirstGap => "DiscardFollowingFirstGap",
            Self::NoDiscard => "NoDiscard",
        }
    }
}

/// Reads a reference from the element itself, since the wire types drop reference parameters.
fn reference(parent: Option<Element<'_>>, name: &str) -> Result<Option<EndpointReference>, Fault> {
    // gSOAP's WS-RM 1.0 offer has an empty Endpoint.
    let element = parent.and_then(|parent| parent.child(name)).filter(|e| !e.text().is_empty());
    element.map(EndpointReference::read).transpose().map_err(malformed)
}

fn lifetime(expires: Option<String>) -> Result<Option<Duration>, Fault> {
    let Some(text) = expires else { return Ok(None) };
    let span = parse_duration(&text).ok_or_else(|| {
        malformed(format!("Expires must be a duration such as PT1H, not \"{}\"", Excerpt(&text)))
    })?;
    Ok((!span.is_zero()).then_some(span))
}

fn decode<T: YaDeserialize>(element: Element<'_>) -> Result<T, Fault> {
    let [old_addressing, new_addressing] = addressing::NAMESPACES;
    let canonical = element.to_canonical(&[
        (element.namespace(), "wsrm", WIRE_RM),
        (old_addressing, "wsa", WIRE_ADDRESSING),
        (new_addressing, "wsa", WIRE_ADDRESSING),
    ]);
    yaserde::de::from_str(&canonical).map_err(|error| {
        malformed(format!("{} is malformed: {}", element.name(), Excerpt(&error.to_string())))
    })
}

fn encode<T: YaSerialize>(body: &T) -> String {
    let config = yaserde::ser::Config { write_document_declaration: false, ..Default::default() };
    // These types hold only strings, and are written to memory.
    complete_escaping(&yaserde::ser::to_string_with_config(body, &config).unwrap_or_default())
}

/// The wire types have these namespaces; the older ones are mapped onto them.
const WIRE_RM: &str = Version::V1_1.namespace();
const WIRE_ADDRESSING: &str = addressing::Version::V2005.namespace();
