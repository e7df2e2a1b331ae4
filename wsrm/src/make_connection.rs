//! WS-MakeConnection, with which an endpoint that cannot be called fetches its messages.

use soapbridge_soap::xml::{Escaped, Excerpt};
use soapbridge_soap::{Code, Envelope, Fault, QName, Writer};

/// The namespace of its elements.
pub const NAMESPACE: &str = "http://docs.oasis-open.org/ws-rx/wsmc/200702";
/// The action of a request.
pub const ACTION: &str = "http://docs.oasis-open.org/ws-rx/wsmc/200702/MakeConnection";
/// The action of its faults.
pub const FAULT_ACTION: &str = "http://docs.oasis-open.org/ws-rx/wsmc/200702/fault";

/// Which messages a request asks for. At least one criterion is set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Selection {
    /// Those for this address.
    pub address: Option<String>,
    /// Those of this sequence.
    pub sequence: Option<String>,
}

impl Selection {
    /// Reads the envelope's body, if it is a `MakeConnection`.
    pub fn read(envelope: &Envelope) -> Option<Result<Self, Fault>> {
        let request = envelope.payload().filter(|body| body.is(NAMESPACE, "MakeConnection"))?;
        let fault = |name, reason: String| {
            Some(Err(Fault::new(Code::Receiver, reason).with_subcode(QName::new(NAMESPACE, name))))
        };
        let mut selection = Self::default();
        for criterion in request.children() {
            match criterion.name() {
                "Address" => selection.address = Some(criterion.text().into_owned()),
                "Identifier" => selection.sequence = Some(criterion.text().into_owned()),
                other => {
                    let reason = format!("messages cannot be selected by {}", Excerpt(other));
                    return fault("UnsupportedSelection", reason);
                }
            }
        }
        if selection == Self::default() {
            return fault("MissingSelection", "name an Address or an Identifier".into());
        }
        Some(Ok(selection))
    }
}

/// The body of a request for the messages to `address`.
pub fn request(address: &str) -> String {
    format!(
        "<wsmc:MakeConnection xmlns:wsmc=\"{NAMESPACE}\"><wsmc:Address>{}</wsmc:Address>\
         </wsmc:MakeConnection>",
        Escaped(address)
    )
}

/// Tells the endpoint whether `more` messages wait for it.
pub fn write_pending(writer: &mut Writer<'_>, more: bool) {
    writer.raw_header(format_args!(
        "<wsmc:MessagePending xmlns:wsmc=\"{NAMESPACE}\" pending=\"{more}\"/>"
    ));
}
