//! The messages of both versions.

use std::fmt::Write;

use soapbridge_common::xsd::parse_number;
use soapbridge_soap::addressing::{self, EndpointReference, Headers, RelatesTo};
use soapbridge_soap::xml::{Element, Escaped};
use soapbridge_soap::{self as soap, Code, Content, Envelope, Fault, Packet, QName, Writer};

use crate::{Probe, Service};

/// A version of WS-Discovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// 2005/04, as in Windows and ONVIF.
    V2005,
    /// OASIS 1.1, as in DPWS 1.1 and SDC.
    V1_1,
}

impl Version {
    /// Both.
    pub const ALL: [Self; 2] = [Self::V2005, Self::V1_1];

    /// Its namespace.
    pub fn namespace(self) -> &'static str {
        match self {
            Self::V2005 => "http://schemas.xmlsoap.org/ws/2005/04/discovery",
            Self::V1_1 => "http://docs.oasis-open.org/ws-dd/ns/discovery/2009/01",
        }
    }

    /// The fault for a probe whose rule for scopes is unknown.
    pub fn unknown_rule(self) -> Fault {
        let namespace = self.namespace();
        let default = if self == Self::V2005 { "rfc2396" } else { "rfc3986" };
        let rules = [default, "uuid", "ldap", "strcmp0"]
            .map(|rule| format!("{namespace}/{rule}"))
            .join(" ");
        Fault::new(Code::Sender, "the rule in MatchBy is not supported")
            .with_subcode(QName::new(namespace, "MatchingRuleNotSupported"))
            .with_detail(format!("<d:SupportedMatchingRules xmlns:d=\"{namespace}\">{rules}</d:SupportedMatchingRules>"))
    }

    fn addressing(self) -> addressing::Version {
        if self == Self::V2005 { addressing::Version::V2004 } else { addressing::Version::V2005 }
    }

    fn everyone(self) -> &'static str {
        match self {
            Self::V2005 => "urn:schemas-xmlsoap-org:ws:2005:04:discovery",
            Self::V1_1 => "urn:docs-oasis-open-org:ws-dd:ns:discovery:2009:01",
        }
    }
}

/// A message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Its version.
    pub version: Version,
    /// Its version of SOAP.
    pub soap: soap::Version,
    /// Its `MessageID`; empty if it has none.
    pub id: String,
    /// The message that it answers.
    pub relates_to: Option<String>,
    /// Its sender's instance and its number in that, by which late announcements are told.
    pub sequence: Option<(u32, u32)>,
    /// What it says.
    pub body: Body,
}

/// What a message says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// This service is here.
    Hello(Service),
    /// The service with this identifier leaves.
    Bye(String),
    /// Which services are like this?
    Probe(Probe),
    /// These.
    ProbeMatches(Vec<Service>),
    /// Where is the service with this identifier?
    Resolve(String),
    /// Here.
    ResolveMatches(Option<Service>),
}

impl Message {
    /// A message that answers none.
    pub fn new(version: Version, id: String, body: Body) -> Self {
        Self { version, soap: soap::Version::Soap12, id, relates_to: None, sequence: None, body }
    }

    /// Reads the message in `envelope`, or says why it is none.
    pub fn read(envelope: &Envelope) -> Result<Self, &'static str> {
        let unknown = "it is no Hello, Bye, Probe or Resolve of WS-Discovery, nor an answer to one";
        let payload = envelope.payload().ok_or(unknown)?;
        let version = Version::ALL
            .into_iter()
            .find(|version| version.namespace() == payload.namespace())
            .ok_or(unknown)?;
        let headers = Headers::read(envelope).map_err(|_| "its addressing headers are wrong")?;
        let service = || read_service(payload).ok_or("it has no EndpointReference with an Address");
        let body = match payload.name() {
            "Hello" => Body::Hello(service()?),
            "Bye" => Body::Bye(service()?.id),
            "Resolve" => Body::Resolve(service()?.id),
            "Probe" => Body::Probe(Probe {
                types: read_types(payload),
                scopes: words(payload, "Scopes"),
                match_by: payload
                    .child("Scopes")
                    .and_then(|scopes| scopes.attribute("MatchBy"))
                    .map(Into::into),
            }),
            "ProbeMatches" => {
                Body::ProbeMatches(payload.children().filter_map(read_service).collect())
            }
            "ResolveMatches" => Body::ResolveMatches(payload.children().find_map(read_service)),
            _ => return Err(unknown),
        };
        let sequence =
            envelope.headers().find(|block| block.is(version.namespace(), "AppSequence"));
        let number = |name| parse_number(&sequence?.attribute(name)?).ok()?.try_into().ok();
        Ok(Self {
            version,
            soap: envelope.version(),
            id: headers.message_id.unwrap_or_default(),
            relates_to: headers.relates_to.first().map(|relation| relation.id().to_owned()),
            sequence: number("InstanceId").zip(number("MessageNumber")),
            body,
        })
    }

    /// The message for the multicast group or its sender, or else for the `proxy` at that address.
    pub fn to_packet(&self, proxy: Option<&str>) -> Packet {
        let (name, content) = match &self.body {
            Body::Hello(service) => ("Hello", write_service(service)),
            Body::Bye(id) => ("Bye", write_id(id)),
            Body::Resolve(id) => ("Resolve", write_id(id)),
            Body::Probe(Probe { types, scopes, match_by }) => {
                let rule = match_by.as_ref().map(|rule| format!(" MatchBy=\"{}\"", Escaped(rule)));
                (
                    "Probe",
                    write_types(types) + &write_words("Scopes", &rule.unwrap_or_default(), scopes),
                )
            }
            Body::ProbeMatches(services) => ("ProbeMatches", write_matches("ProbeMatch", services)),
            Body::ResolveMatches(service) => {
                ("ResolveMatches", write_matches("ResolveMatch", service.as_slice()))
            }
        };
        let (namespace, addressing) = (self.version.namespace(), self.version.addressing());
        let body = format!(
            "<wsd:{name} xmlns:wsd=\"{namespace}\" xmlns:wsa=\"{}\">{content}</wsd:{name}>",
            addressing.namespace()
        );
        let to = if self.relates_to.is_some() {
            addressing.anonymous()
        } else {
            proxy.unwrap_or(self.version.everyone())
        };
        let mut headers = Headers::new(addressing);
        headers.to = Some(EndpointReference::new(to));
        headers.action = Some(format!("{namespace}/{name}"));
        headers.message_id = Some(self.id.clone());
        headers.relates_to.extend(self.relates_to.iter().map(RelatesTo::reply));
        let mut writer = Writer::owning(Content::new(self.soap, body));
        headers.write(&mut writer, false);
        if let Some((instance, number)) = self.sequence {
            writer.raw_header(format_args!("<wsd:AppSequence xmlns:wsd=\"{namespace}\" InstanceId=\"{instance}\" MessageNumber=\"{number}\"/>"));
        }
        writer.finish()
    }
}

fn read_service(element: Element<'_>) -> Option<Service> {
    let reference = element.children().find(|child| child.name() == "EndpointReference")?;
    let version =
        element.child("MetadataVersion").and_then(|version| parse_number(&version.text()).ok());
    Some(Service {
        id: EndpointReference::read(reference).ok()?.address().to_owned(),
        types: read_types(element),
        scopes: words(element, "Scopes"),
        addresses: words(element, "XAddrs"),
        metadata_version: version.unwrap_or(0) as u32,
    })
}

fn read_types(parent: Element<'_>) -> Vec<QName> {
    words(parent, "Types").iter().filter_map(|name| parent.child("Types")?.resolve(name)).collect()
}

fn words(parent: Element<'_>, name: &str) -> Vec<String> {
    let text = parent.child(name).map(Element::text).unwrap_or_default();
    text.split_whitespace().take(MOST_WORDS).map(Into::into).collect()
}

fn write_id(id: &str) -> String {
    format!(
        "<wsa:EndpointReference><wsa:Address>{}</wsa:Address></wsa:EndpointReference>",
        Escaped(id)
    )
}

fn write_service(Service { id, types, scopes, addresses, metadata_version }: &Service) -> String {
    let lists = write_types(types)
        + &write_words("Scopes", "", scopes)
        + &write_words("XAddrs", "", addresses);
    format!("{}{lists}<wsd:MetadataVersion>{metadata_version}</wsd:MetadataVersion>", write_id(id))
}

fn write_matches(name: &str, services: &[Service]) -> String {
    services
        .iter()
        .map(|service| format!("<wsd:{name}>{}</wsd:{name}>", write_service(service)))
        .collect()
}

fn write_types(types: &[QName]) -> String {
    let (mut declarations, mut names) = (String::new(), Vec::new());
    for (index, name) in types.iter().enumerate() {
        if name.namespace().is_empty() {
            names.push(name.name().to_owned());
            continue;
        }
        // Some devices compare the text, prefix and all.
        let usual = USUAL_PREFIXES.iter().find(|(namespace, _)| *namespace == name.namespace());
        let prefix = usual.map_or_else(|| format!("t{index}"), |(_, prefix)| (*prefix).to_owned());
        if !declarations.contains(&format!(" xmlns:{prefix}=")) {
            let _ = write!(declarations, " xmlns:{prefix}=\"{}\"", Escaped(name.namespace()));
        }
        names.push(format!("{prefix}:{}", name.name()));
    }
    write_words("Types", &declarations, &names)
}

fn write_words(name: &str, attributes: &str, words: &[String]) -> String {
    match words.is_empty() && attributes.is_empty() {
        true => String::new(),
        false => format!("<wsd:{name}{attributes}>{}</wsd:{name}>", Escaped(&words.join(" "))),
    }
}

const USUAL_PREFIXES: [(&str, &str); 4] = [
    ("http://schemas.xmlsoap.org/ws/2006/02/devprof", "wsdp"),
    ("http://docs.oasis-open.org/ws-dd/ns/dpws/2009/01", "dpws"),
    ("http://schemas.microsoft.com/windows/pub/2005/07", "pub"),
    ("http://www.onvif.org/ver10/network/wsdl", "dn"),
];
/// Each of a probe's scopes is compared with each of a service's.
const MOST_WORDS: usize = 64;
