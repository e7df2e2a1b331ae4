//! Changes to a document that leave the rest of its text as it was.

use std::ops::Range;

use soapbridge_soap::xml::{Attribute, Document, Element, Escaped};

/// Replacements of parts of one document. They must not overlap.
pub(super) struct Edits<'a> {
    text: &'a str,
    replacements: Vec<(Range<usize>, String)>,
}

impl<'a> Edits<'a> {
    /// Starts by making the declaration say UTF-8, whatever the document was decoded from.
    pub(super) fn new(document: &'a Document) -> Self {
        let mut edits = Self { text: document.text(), replacements: Vec::new() };
        let old = declarations(&edits.text[..document.root().span().start]);
        let is_first = old.first().is_some_and(|span| span.start == 0);
        edits.replace(0..0, format!("{DECLARATION}{}", if is_first { "" } else { "\n" }));
        old.into_iter().for_each(|span| edits.replace(span, String::new()));
        edits
    }

    pub(super) fn replace(&mut self, span: Range<usize>, text: String) {
        self.replacements.push((span, text));
    }

    /// Removes an element or attribute, and the white space before it.
    pub(super) fn remove(&mut self, span: Range<usize>) {
        let start = self.text[..span.start].trim_ascii_end().len();
        self.replace(start..span.end, String::new());
    }

    pub(super) fn set_attribute(&mut self, attribute: &Attribute<'_>, value: &str) {
        let text = format!("{}=\"{}\"", attribute.qualified_name, Escaped(value));
        self.replace(attribute.span.clone(), text);
    }

    /// Does nothing to an empty-element tag, which has no place for text.
    pub(super) fn set_text(&mut self, element: Element<'_>, text: &str) {
        if element.content_span().end < element.span().end {
            self.replace(element.content_span(), Escaped(text).to_string());
        }
    }

    pub(super) fn apply(mut self) -> String {
        self.replacements.sort_by_key(|(span, _)| (span.start, span.end));
        let (mut out, mut copied) = (String::with_capacity(self.text.len()), 0);
        for (span, text) in &self.replacements {
            out.push_str(self.text.get(copied..span.start).unwrap_or_default());
            out.push_str(text);
            copied = copied.max(span.end);
        }
        out + &self.text[copied..]
    }
}

/// The parser tolerates a declaration after a licence comment, but clients do not.
fn declarations(prolog: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    while let Some(start) = prolog[at..].find('<').map(|offset| at + offset) {
        let markup = &prolog[start..];
        let (open, close) = if markup.starts_with("<!--") { ("<!--", "-->") } else { ("<?", "?>") };
        let Some(length) = markup.strip_prefix(open).and_then(|rest| rest.find(close)) else {
            break;
        };
        at = start + open.len() + length + close.len();
        let after_name = markup.strip_prefix("<?xml");
        if after_name.is_some_and(|rest| rest.starts_with([' ', '\t', '\r', '\n', '?'])) {
            found.push(start..at);
        }
    }
    found
}

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
