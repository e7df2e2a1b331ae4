//! A checked XML document whose elements still know the text that they came from.

mod element;
mod escape;
mod scan;

use std::ops::Range;

use bytestring::ByteString;

pub use element::{Attribute, Element};
pub use escape::{Escaped, EscapedUri, Excerpt, complete_escaping};
pub(crate) use scan::is_name;

use crate::{Error, Limits};

/// The namespace that only the prefix `xml` may have.
pub(crate) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// A well-formed document with no DTD.
#[derive(Clone, Debug)]
pub struct Document {
    text: ByteString,
    /// In document order; never empty.
    nodes: Vec<Node>,
    attributes: Vec<AttributeNode>,
    bindings: Vec<Binding>,
}

impl Document {
    /// Checks `text` and indexes all its elements.
    pub fn parse(text: impl Into<ByteString>, limits: &Limits) -> Result<Self, Error> {
        scan::scan(text.into(), limits, scan::Mode::Whole)
    }

    /// Checks `text`, but indexes an application's body no further than its first element.
    pub(crate) fn parse_envelope(text: ByteString, limits: &Limits) -> Result<Self, Error> {
        scan::scan(text, limits, scan::Mode::Envelope)
    }

    /// The outermost element.
    pub fn root(&self) -> Element<'_> {
        self.element(0)
    }

    /// The whole text.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn element(&self, index: usize) -> Element<'_> {
        Element::new(self, index)
    }

    /// A part of the text, without copying it.
    pub(crate) fn share(&self, part: &str) -> ByteString {
        if part.is_empty() { ByteString::new() } else { self.text.slice_ref(part) }
    }

    fn slice(&self, span: &Range<usize>) -> &str {
        self.text.get(span.clone()).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
struct Node {
    /// From the `<` of the start tag to the `>` of the end tag.
    span: Range<usize>,
    name: Range<usize>,
    /// The name without its prefix.
    local: Range<usize>,
    attribute_text: Range<usize>,
    content: Range<usize>,
    attributes: Range<usize>,
    /// The binding of the element's prefix.
    namespace: Option<usize>,
    /// The innermost binding in scope.
    scope: Option<usize>,
    /// The index of the first node that is no descendant.
    after: usize,
}

#[derive(Clone, Debug)]
struct AttributeNode {
    name: Range<usize>,
    value: Range<usize>,
    namespace: Option<usize>,
}

/// A namespace declaration.
#[derive(Clone, Debug)]
struct Binding {
    prefix: Range<usize>,
    uri: Range<usize>,
    /// The URI as XML reads it, where that is not as it was written.
    unescaped: Option<String>,
    /// The declaration before this one in the same scope.
    outer: Option<usize>,
}

impl Binding {
    fn uri<'a>(&'a self, text: &'a str) -> &'a str {
        self.unescaped.as_deref().or_else(|| text.get(self.uri.clone())).unwrap_or_default()
    }
}

fn split_name(name: &str) -> (&str, &str) {
    // Names are too short for `split_once` to earn its set-up.
    name.bytes()
        .position(|byte| byte == b':')
        .map_or(("", name), |at| (&name[..at], &name[at + 1..]))
}
