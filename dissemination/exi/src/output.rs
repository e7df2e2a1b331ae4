//! XML text that is escaped no more than it must be, and never outgrows a limit.

use crate::Error;

pub(crate) struct Output {
    xml: String,
    limit: usize,
}

impl Output {
    pub(crate) fn new(capacity: usize, limit: usize) -> Self {
        Self { xml: String::with_capacity(capacity.min(limit)), limit }
    }

    pub(crate) fn markup(&mut self, markup: &str) -> Result<(), Error> {
        if markup.len() > self.limit - self.xml.len() {
            return Err(Error::TooLarge(self.limit));
        }
        self.xml.push_str(markup);
        Ok(())
    }

    pub(crate) fn name(&mut self, prefix: &str, local: &str) -> Result<(), Error> {
        if !prefix.is_empty() {
            self.markup(prefix)?;
            self.markup(":")?;
        }
        self.markup(local)
    }

    pub(crate) fn text(&mut self, text: &str) -> Result<(), Error> {
        self.escaped(text, |byte| matches!(byte, b'&' | b'<' | b'>' | b'\r'))
    }

    /// Writes all or part of what stands between an attribute's double quotes.
    pub(crate) fn value(&mut self, value: &str) -> Result<(), Error> {
        self.escaped(value, |byte| matches!(byte, b'&' | b'<' | b'"' | b'\t' | b'\n' | b'\r'))
    }

    pub(crate) fn finish(self) -> String {
        self.xml
    }

    fn escaped(&mut self, mut text: &str, is_special: impl Fn(u8) -> bool) -> Result<(), Error> {
        while let Some(at) = text.bytes().position(&is_special) {
            self.markup(&text[..at])?;
            self.markup(match text.as_bytes()[at] {
                b'&' => "&amp;",
                b'<' => "&lt;",
                b'"' => "&quot;",
                b'\t' => "&#9;",
                b'\n' => "&#10;",
                b'\r' => "&#13;",
                // The brackets may have come in an earlier event.
                _ if self.xml.ends_with("]]") => "&gt;",
                _ => ">",
            })?;
            text = &text[at + 1..];
        }
        self.markup(text)
    }
}
