use std::borrow::Cow;
use std::fmt::{self, Display, Write};

use quick_xml::escape::unescape;

/// Displays text so that it stays text in XML content and in quoted attributes.
///
/// Characters that XML cannot hold at all become U+FFFD.
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The fold has no branch, so it compiles to vector instructions.
        let is_suspect = |byte: u8| {
            (byte < b' ')
                | (byte == 0xEF)
                | b"<>&\"".iter().fold(false, |is, &markup| is | (byte == markup))
        };
        if !self.0.bytes().fold(false, |found, byte| found | is_suspect(byte)) {
            return f.write_str(self.0);
        }
        let mut written = 0;
        for (at, character) in self.0.char_indices() {
            let replacement = match character {
                '<' => "&lt;",
                '>' => "&gt;",
                '&' => "&amp;",
                '"' => "&quot;",
                '\t' => "&#9;",
                '\n' => "&#10;",
                '\r' => "&#13;",
                _ if is_xml_char(character) => continue,
                _ => "\u{FFFD}",
            };
            f.write_str(&self.0[written..at])?;
            f.write_str(replacement)?;
            written = at + character.len_utf8();
        }
        f.write_str(&self.0[written..])
    }
}

/// Displays a URI so that it can stand between quotes in an HTTP or MIME header.
#[derive(Clone, Copy, Debug)]
pub struct EscapedUri<'a>(pub &'a str);

impl Display for EscapedUri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
        if self.0.bytes().fold(true, |all, byte| all & is_plain(byte)) {
            return f.write_str(self.0);
        }
        self.0.bytes().try_for_each(|byte| match is_plain(byte) {
            true => f.write_char(char::from(byte)),
            false => write!(f, "%{byte:02X}"),
        })
    }
}

/// Displays the start of a peer's text on one line, for an error message or a log.
#[derive(Clone, Copy, Debug)]
pub struct Excerpt<'a>(pub &'a str);

impl Display for Excerpt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut characters = self.0.chars();
        for character in characters.by_ref().take(300) {
            f.write_char(if character.is_control() { ' ' } else { character })?;
        }
        if characters.next().is_some() { f.write_str("...") } else { Ok(()) }
    }
}

/// Finishes the escaping in a serializer's unindented output, so that its text is as safe as
/// [`Escaped`] text: no parser changes its white space, and no quote in it looks like markup.
pub fn complete_escaping(xml: &str) -> String {
    let (mut out, mut is_in_tag) = (String::with_capacity(xml.len()), false);
    for character in xml.chars() {
        let is_markup = matches!(character, '<' | '&') || (is_in_tag && "\">".contains(character));
        if is_markup {
            out.push(character);
        } else {
            let _ = write!(out, "{}", Escaped(character.encode_utf8(&mut [0; 4])));
        }
        is_in_tag = character == '<' || (is_in_tag && character != '>');
    }
    out
}

/// Text as XML reads it: each kind of line break is a line feed.
pub(super) fn with_line_feeds(raw: &str) -> Cow<'_, str> {
    match raw.contains('\r') {
        true => raw.replace("\r\n", "\n").replace('\r', "\n").into(),
        false => raw.into(),
    }
}

/// A checked value as XML reads it: white space is spaces, and references are resolved.
pub(super) fn attribute_value(raw: &str) -> Cow<'_, str> {
    if !raw.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'&')) {
        return raw.into();
    }
    let spaced = with_line_feeds(raw).replace(['\t', '\n'], " ");
    unescape(&spaced).unwrap_or_default().into_owned().into()
}

pub(super) fn is_xml_char(character: char) -> bool {
    !matches!(character, '\0'..='\x08' | '\x0B' | '\x0C' | '\x0E'..='\x1F' | '\u{FFFE}' | '\u{FFFF}')
}
