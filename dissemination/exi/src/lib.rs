//! [Efficient XML Interchange 1.0](https://www.w3.org/TR/exi/), bit-packed and with prefixes
//! preserved.
//!
//! [`encode`] and [`decode`] take any XML, with the built-in grammars. A [`Notification`] has a
//! schema-informed grammar, which leaves little but its values.
//!
//! ```
//! use soapbridge_exi::{Whitespace, decode, encode};
//!
//! let xml = r#"<m:Reading xmlns:m="urn:example:sensors" unit="Cel">21.5</m:Reading>"#;
//! let stream = encode(xml, Whitespace::Keep)?;
//! assert_eq!(decode(&stream, 1024)?, xml);
//! # Ok::<(), soapbridge_exi::Error>(())
//! ```
//!
//! This crate is public for soapbridge's own use, and no part of the stable interface.

mod bits;
mod decoder;
mod encoder;
mod error;
mod grammar;
mod notification;
mod output;
mod parser;
mod scope;
mod strings;
mod syntax;
mod table;

pub use error::Error;
pub use notification::{Action, EventData, Notification, Sink};

use bits::{Reader, Writer};
use strings::Strings;

/// Encodes a well-formed document that has no DTD.
///
/// Comments, processing instructions and the XML declaration are left out.
pub fn encode(xml: &str, whitespace: Whitespace) -> Result<Vec<u8>, Error> {
    let mut writer = Writer::with_header(xml.len());
    // The document grammar offers no choice, so the root element is the whole body.
    encoder::write_element(&mut writer, &mut Strings::new(), xml, whitespace)?;
    Ok(writer.finish())
}

/// Decodes a stream to at most `limit` bytes of well-formed XML.
///
/// The XML has no declaration, double quotes, `<a/>` for empty elements, and only the escapes
/// that it needs. Time and memory are linear in the length of `stream` plus `limit`.
pub fn decode(stream: &[u8], limit: usize) -> Result<String, Error> {
    let mut reader = Reader::after_header(stream)?;
    let (xml, _) = decoder::read_element(&mut reader, &mut Strings::new(), limit)?;
    reader.finish()?;
    Ok(xml)
}

/// What becomes of text that is only white space and stands next to a child element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whitespace {
    /// It is taken for indentation and left out, except under `xml:space="preserve"`.
    Drop,
    /// It is encoded like all other text.
    Keep,
}
