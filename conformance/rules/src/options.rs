use std::fmt;
use std::pin::Pin;
use std::time::Duration;

use crate::SoapVersion;

/// What to try, and with which message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub(crate) protocol: Protocol,
    pub(crate) url: String,
    /// The version of WS-RM. By default, each that the endpoint takes.
    pub rm_version: Option<RmVersion>,
    /// The version of SOAP. By default 1.2, or 1.1 if that is refused.
    pub soap: Option<SoapVersion>,
    /// The XML element in the body of each test message. `{n}` stands for a count that starts at 1
    /// and repeats only in a deliberate duplicate.
    pub payload: String,
    /// The action of each test message.
    pub action: String,
    /// Tries only the rules whose names contain this text. `message-number-rollover`, which can
    /// bring an endpoint down, is tried only if this is its whole name.
    pub only: Option<String>,
    /// The timer. Without one, a late acknowledgement is asked for again at once, and a rule that
    /// needs time to pass is not applicable.
    pub sleep: Option<Sleep>,
}

impl Options {
    /// For the WS-ReliableMessaging endpoint at `url`.
    pub fn wsrm(url: impl fmt::Display) -> Self {
        Self::new(Protocol::Wsrm, url.to_string())
    }

    /// For the WS-Reliability endpoint at `url`.
    pub fn wsreliability(url: impl fmt::Display) -> Self {
        Self::new(Protocol::WsReliability, url.to_string())
    }

    fn new(protocol: Protocol, url: String) -> Self {
        Self {
            protocol,
            url,
            rm_version: None,
            soap: None,
            payload: DEFAULT_PAYLOAD.to_owned(),
            action: "urn:example:orders/Submit".to_owned(),
            only: None,
            sleep: None,
        }
    }

    /// The versions of SOAP to try, in order.
    pub(crate) fn soap_versions(&self) -> Vec<SoapVersion> {
        self.soap.map_or(vec![SoapVersion::Soap12, SoapVersion::Soap11], |soap| vec![soap])
    }
}

/// Makes a future that is ready after the given time.
pub type Sleep = fn(Duration) -> Pin<Box<dyn Future<Output = ()>>>;

/// A version of WS-ReliableMessaging.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RmVersion {
    /// The February 2005 specification.
    V10,
    /// The OASIS standard. Version 1.2 is the same on the wire.
    V11,
}

impl RmVersion {
    pub(crate) fn namespace(self) -> &'static str {
        match self {
            Self::V10 => "http://schemas.xmlsoap.org/ws/2005/02/rm",
            Self::V11 => "http://docs.oasis-open.org/ws-rx/wsrm/200702",
        }
    }
}

impl fmt::Display for RmVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V10 => "WS-RM 1.0",
            Self::V11 => "WS-RM 1.1",
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol {
    Wsrm,
    WsReliability,
}

const DEFAULT_PAYLOAD: &str =
    r#"<Submit xmlns="urn:example:orders"><n>{n}</n><text>conform</text></Submit>"#;
