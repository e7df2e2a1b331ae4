//! Legal but unusual ways to write the same message.

use std::fmt::Display;

use crate::SoapVersion;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Style {
    #[default]
    Plain,
    OtherPrefixes,
    Padded,
    Extended,
}

impl Style {
    /// A value of a type whose surrounding white space means nothing.
    pub(crate) fn value(self, value: impl Display) -> String {
        if self == Self::Padded { format!("\n  {value}\n") } else { value.to_string() }
    }

    /// What goes where the schema allows foreign elements.
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Extended => r#"<x:Note xmlns:x="urn:example:conform">ignore</x:Note>"#,
            _ => "",
        }
    }

    /// Protocol XML that was written with the usual prefixes, with this style's.
    pub(crate) fn prefixed(self, xml: &str) -> String {
        let mut xml = xml.to_owned();
        if self == Self::OtherPrefixes {
            for (usual, other) in [("wsrm", "p1"), ("wsa", "p2"), ("wsr", "p3")] {
                for (before, after) in [("<", ":"), ("</", ":"), (" xmlns:", "=\"")] {
                    let [from, to] = [usual, other].map(|prefix| [before, prefix, after].concat());
                    xml = xml.replace(&from, &to);
                }
            }
        }
        xml
    }
}

/// A mandatory header that nobody knows. It is aimed at the next node, so that an intermediary may
/// not pass it on.
pub(crate) fn unknown_mandatory_header(soap: SoapVersion) -> String {
    let aim = match soap {
        SoapVersion::Soap11 => r#"actor="http://schemas.xmlsoap.org/soap/actor/next""#,
        SoapVersion::Soap12 => r#"role="http://www.w3.org/2003/05/soap-envelope/role/next""#,
    };
    format!(r#"<x:Unknown xmlns:x="urn:example:conform" s:mustUnderstand="1" s:{aim}/>"#)
}
