use serde::{Deserialize, Serialize};
use soapbridge_soap::Envelope;
use soapbridge_soap::xml::Element;

/// The namespaces of all dialects.
pub const NAMESPACES: [&str; 3] = [
    Dialect::Standard.namespace(),
    Dialect::DraftSoap11.namespace(),
    Dialect::DraftSoap12.namespace(),
];

/// The namespace that a peer uses. The elements are the same in each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Dialect {
    /// The standard's.
    #[default]
    Standard,
    /// The committee's earlier one for SOAP 1.1, which is still in use.
    DraftSoap11,
    /// Its twin for SOAP 1.2.
    DraftSoap12,
}

impl Dialect {
    /// The namespace.
    pub const fn namespace(self) -> &'static str {
        match self {
            Self::Standard => "http://docs.oasis-open.org/wsrm/2004/06/ws-reliability-1.1.xsd",
            Self::DraftSoap11 => "http://www.oasis-open.org/committees/wsrm/schema/1.1/SOAP1.1",
            Self::DraftSoap12 => "http://www.oasis-open.org/committees/wsrm/schema/1.1/SOAP1.2",
        }
    }

    /// The header blocks called `name`, each with its dialect.
    pub(crate) fn blocks<'a>(
        envelope: &'a Envelope,
        name: &'static str,
    ) -> impl Iterator<Item = (Self, Element<'a>)> {
        envelope.headers().filter(move |block| block.name() == name).filter_map(|block| {
            let mut all = [Self::Standard, Self::DraftSoap11, Self::DraftSoap12].into_iter();
            Some((all.find(|dialect| dialect.namespace() == block.namespace())?, block))
        })
    }
}
