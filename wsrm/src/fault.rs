use soapbridge_soap::xml::Element;
use soapbridge_soap::{self as soap, Code, Envelope, QName, Writer, addressing};

use crate::headers::NETRM;
use crate::{Acknowledgement, ROLLOVER, Version};

/// A fault that WS-RM defines.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {}", kind.name(), soap::xml::Excerpt(reason))]
pub struct Fault {
    kind: FaultKind,
    id: Option<String>,
    reason: String,
    is_temporary: bool,
    acknowledgement: Option<Box<Acknowledgement>>,
}

impl Fault {
    /// A fault about no sequence in particular.
    pub fn new(kind: FaultKind, reason: impl Into<String>) -> Self {
        Self { kind, id: None, reason: reason.into(), is_temporary: false, acknowledgement: None }
    }

    /// A fault about the sequence `id`.
    pub fn about(id: &str, kind: FaultKind, reason: impl Into<String>) -> Self {
        Self { id: Some(id.to_owned()), ..Self::new(kind, reason) }
    }

    /// `UnknownSequence`.
    pub fn unknown_sequence(id: &str) -> Self {
        let reason = "the sequence is unknown or has ended; create a new one";
        Self::about(id, FaultKind::UnknownSequence, reason)
    }

    /// A `CreateSequenceRefused` that invites another try, in the form that WCF retries.
    pub fn too_busy(reason: impl Into<String>) -> Self {
        Self { is_temporary: true, ..Self::new(FaultKind::CreateSequenceRefused, reason) }
    }

    /// `InvalidAcknowledgement`.
    pub fn invalid_acknowledgement(acknowledgement: &Acknowledgement) -> Self {
        let reason = "the acknowledgement covers messages that were never sent";
        Self {
            acknowledgement: Some(Box::new(acknowledgement.clone())),
            ..Self::about(&acknowledgement.id, FaultKind::InvalidAcknowledgement, reason)
        }
    }

    /// Finds a WS-RM fault by its name, wherever a stack puts that.
    pub fn read(envelope: &Envelope) -> Option<Self> {
        let fault = envelope.fault()?;
        let is_ours =
            |element: &Element<'_>| Version::from_namespace(element.namespace()).is_some();
        let header =
            envelope.headers().filter(is_ours).find(|block| block.name() == "SequenceFault");
        let in_header = header.and_then(|block| block.child("FaultCode"));
        let in_header = in_header.and_then(|code| code.resolve(&code.text()));
        let kind = in_header.iter().chain(fault.subcodes()).find_map(FaultKind::from_name)?;
        let id = (header.into_iter().chain(envelope.payload()))
            .flat_map(Element::descendants)
            .find(|element| element.name() == "Identifier" && is_ours(element));
        Some(Self {
            id: id.map(|id| id.text().into_owned()),
            is_temporary: fault.subcodes().iter().any(|code| code.name() == LIMIT_REACHED),
            ..Self::new(kind, fault.reason())
        })
    }

    /// Which fault it is.
    pub fn kind(&self) -> FaultKind {
        self.kind
    }

    /// The sequence that it names, if any.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// Whether it says that the destination is only too busy.
    pub fn is_temporary(&self) -> bool {
        self.is_temporary
    }

    /// The fault message's action.
    pub fn action(version: Version, addressing: addressing::Version) -> String {
        match version {
            Version::V1_0 => addressing.fault_action().to_owned(),
            Version::V1_1 => version.action("fault"),
        }
    }

    /// The fault message, to which more headers can be added, and the SOAP fault in it.
    ///
    /// For WS-RM 1.1 on SOAP 1.1, WCF looks for the detail in the `SequenceFault` header, where the
    /// standard's schema forbids it. It goes there if `like_wcf` is set, and else in the body.
    pub fn to_message(
        &self,
        version: Version,
        soap: soap::Version,
        like_wcf: bool,
    ) -> (Writer<'static>, soap::Fault) {
        let namespace = version.namespace();
        let code = if self.is_temporary { Code::Receiver } else { Code::Sender };
        let mut fault = soap::Fault::new(code, &self.reason);
        let name = QName::new(namespace, self.kind.name());
        let detail = self.detail(version);

        if soap == soap::Version::Soap12 {
            fault = fault.with_subcode(name);
            if self.is_temporary {
                fault = fault.with_subcode(QName::new(NETRM, LIMIT_REACHED));
            }
            if !detail.is_empty() {
                fault = fault.with_detail(detail);
            }
            return (Writer::owning(fault.to_content(soap)), fault);
        }
        if matches!(self.kind, FaultKind::CreateSequenceRefused | FaultKind::WsrmRequired) {
            let fault = soap::Fault::new(Code::Sender, &self.reason).with_subcode(name);
            return (Writer::owning(fault.to_content(soap)), fault);
        }
        let detail = match version {
            Version::V1_0 => detail,
            Version::V1_1 if detail.is_empty() => detail,
            Version::V1_1 if like_wcf => format!("<wsrm:Detail>{detail}</wsrm:Detail>"),
            Version::V1_1 => {
                fault = fault.with_detail(detail);
                String::new()
            }
        };
        let mut writer = Writer::owning(fault.to_content(soap));
        let code = format_args!("<wsrm:FaultCode>wsrm:{}</wsrm:FaultCode>{detail}", name.name());
        writer.header("wsrm:SequenceFault", namespace, code);
        (writer, fault)
    }

    fn detail(&self, version: Version) -> String {
        let declared = |name: &str, content: &dyn std::fmt::Display| {
            format!("<wsrm:{name} xmlns:wsrm=\"{}\">{content}</wsrm:{name}>", version.namespace())
        };
        if let Some(acknowledgement) = &self.acknowledgement {
            return declared("SequenceAcknowledgement", &acknowledgement.content(version));
        }
        let Some(id) = &self.id else { return String::new() };
        let mut detail = declared("Identifier", &soap::xml::Escaped(id));
        if (self.kind, version) == (FaultKind::MessageNumberRollover, Version::V1_1) {
            detail += &declared("MaxMessageNumber", &(ROLLOVER - 1));
        }
        detail
    }
}

/// The faults of both versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// The sequence was ended over an error.
    SequenceTerminated,
    /// The identifier names no sequence.
    UnknownSequence,
    /// An acknowledgement covers messages that were not sent.
    InvalidAcknowledgement,
    /// The sequence has run out of numbers.
    MessageNumberRollover,
    /// No sequence was created.
    CreateSequenceRefused,
    /// A number is above the last message's. WS-RM 1.0 only.
    LastMessageNumberExceeded,
    /// The sequence takes no new messages. WS-RM 1.1 only.
    SequenceClosed,
    /// The message was sent without WS-RM. WS-RM 1.1 only.
    WsrmRequired,
}

impl FaultKind {
    /// All eight.
    pub const ALL: [Self; 8] = [
        Self::SequenceTerminated,
        Self::UnknownSequence,
        Self::InvalidAcknowledgement,
        Self::MessageNumberRollover,
        Self::CreateSequenceRefused,
        Self::LastMessageNumberExceeded,
        Self::SequenceClosed,
        Self::WsrmRequired,
    ];

    /// The local name on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::SequenceTerminated => "SequenceTerminated",
            Self::UnknownSequence => "UnknownSequence",
            Self::InvalidAcknowledgement => "InvalidAcknowledgement",
            Self::MessageNumberRollover => "MessageNumberRollover",
            Self::CreateSequenceRefused => "CreateSequenceRefused",
            Self::LastMessageNumberExceeded => "LastMessageNumberExceeded",
            Self::SequenceClosed => "SequenceClosed",
            Self::WsrmRequired => "WSRMRequired",
        }
    }

    fn from_name(name: &QName) -> Option<Self> {
        let is_ours =
            name.namespace().is_empty() || Version::from_namespace(name.namespace()).is_some();
        Self::ALL.into_iter().find(|kind| is_ours && kind.name() == name.name())
    }
}

const LIMIT_REACHED: &str = "ConnectionLimitReached";
