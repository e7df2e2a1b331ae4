//! XML text as tags and the text between them. quick-xml finds the markup. The rest of
//! well-formedness is checked here, except for names, which the encoder checks once each.

use std::borrow::Cow;
use std::fmt::Display;

use quick_xml::Reader;
use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;

use crate::Error;
use crate::scope::Violation;
use crate::syntax::{find_forbidden_character, is_name, is_space, is_xml_char, split_name};

pub(crate) struct Parser<'a> {
    xml: &'a str,
    reader: Reader<&'a [u8]>,
    /// The length of the byte-order mark, which the reader skips without counting it.
    skipped: usize,
    /// Where the current markup starts.
    offset: usize,
    depth: usize,
    has_root: bool,
    is_in_empty_element: bool,
    /// The characters between the last tag and the one before, as XML reads them.
    pub(crate) text: String,
    /// The prefixes and namespaces that the last start tag declares.
    pub(crate) declarations: Vec<(&'a str, Cow<'a, str>)>,
    /// Its other attributes.
    pub(crate) attributes: Vec<Attribute<'a>>,
}

impl<'a> Parser<'a> {
    pub(crate) fn new(xml: &'a str) -> Result<Self, Error> {
        if let Some(offset) = find_forbidden_character(xml) {
            let reason = "XML does not allow this character".into();
            return Err(Error::Malformed { offset, reason });
        }
        let mut reader = Reader::from_str(xml);
        reader.config_mut().check_comments = true;
        Ok(Self {
            xml,
            reader,
            skipped: if xml.starts_with('\u{FEFF}') { '\u{FEFF}'.len_utf8() } else { 0 },
            offset: 0,
            depth: 0,
            has_root: false,
            is_in_empty_element: false,
            text: String::new(),
            declarations: Vec::new(),
            attributes: Vec::new(),
        })
    }

    /// The next tag, or `None` at the end of a whole document.
    pub(crate) fn next_tag(&mut self) -> Result<Option<Tag<'a>>, Error> {
        self.text.clear();
        if std::mem::take(&mut self.is_in_empty_element) {
            return Ok(Some(Tag::End));
        }
        loop {
            self.offset = self.position();
            let event = self.reader.read_event().map_err(|error| self.malformed(error))?;
            let checked = match event {
                Event::Start(ref tag) | Event::Empty(ref tag) => {
                    let name = self.start(tag.name().0.len(), matches!(event, Event::Empty(_)))?;
                    return Ok(Some(Tag::Start(name)));
                }
                Event::End(_) => {
                    self.depth = self.depth.saturating_sub(1);
                    return Ok(Some(Tag::End));
                }
                Event::Text(text) if self.depth == 0 && text.chars().all(is_space) => Ok(()),
                Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) if self.depth == 0 => {
                    Err("there is text outside the root element")
                }
                Event::Text(text) if text.contains('>') && text.contains("]]>") => {
                    Err("\"]]>\" must be written \"]]&gt;\"")
                }
                Event::Text(text) => {
                    push_with_line_feeds(&mut self.text, &text);
                    Ok(())
                }
                Event::CData(text) => {
                    push_with_line_feeds(&mut self.text, &text);
                    Ok(())
                }
                Event::GeneralRef(name) => resolve_reference(&name).map(|it| self.text.push(it)),
                Event::Decl(_) => self.check_declaration(),
                Event::PI(instruction) => check_instruction_target(instruction.target()),
                Event::Comment(_) => Ok(()),
                Event::DocType(_) => return Err(Error::Dtd),
                Event::Eof if !self.has_root => Err("there is no root element"),
                Event::Eof if self.depth > 0 => Err("the text ends inside an element"),
                Event::Eof => return Ok(None),
            };
            checked.map_err(|reason| self.malformed(reason))?;
        }
    }

    /// Blames the current markup.
    pub(crate) fn malformed(&self, reason: impl Display) -> Error {
        Error::Malformed { offset: self.offset, reason: reason.to_string() }
    }

    /// Reads the attributes of the current start tag, and returns its name.
    fn start(&mut self, name_len: usize, is_empty: bool) -> Result<&'a str, Error> {
        if std::mem::replace(&mut self.has_root, true) && self.depth == 0 {
            return Err(self.malformed("there is a second root element"));
        }
        self.is_in_empty_element = is_empty;
        self.depth += usize::from(!is_empty);
        let inside = self.markup_between("<", if is_empty { "/>" } else { ">" });
        let (name, rest) = inside.split_at_checked(name_len).unwrap_or_default();

        self.declarations.clear();
        self.attributes.clear();
        for attribute in attributes(rest) {
            let (name, raw) = attribute.map_err(|reason| self.malformed(reason))?;
            let value = attribute_value(raw).map_err(|reason| self.malformed(reason))?;
            match split_name(name) {
                ("", "xmlns") => self.declarations.push(("", value)),
                ("xmlns", prefix) if !prefix.is_empty() => self.declarations.push((prefix, value)),
                (prefix, local) => self.attributes.push(Attribute { prefix, local, value }),
            }
        }
        Ok(name)
    }

    fn check_declaration(&self) -> Result<(), Violation> {
        if self.offset != self.skipped {
            return Err("an XML declaration must come first");
        }
        let mut expected = ["version", "encoding", "standalone"].into_iter();
        let mut has_version = false;
        for attribute in attributes(self.markup_between("<?xml", "?>")) {
            let (name, value) = attribute?;
            has_version |= name == "version";
            let is_valid = match name {
                "version" => value.strip_prefix("1.").is_some_and(|minor| is_number(minor, 10)),
                "encoding" => value.is_ascii() && is_name(&value),
                _ => value == "yes" || value == "no",
            };
            if !is_valid || !expected.any(|it| it == name) {
                return Err("the XML declaration is invalid");
            }
        }
        if has_version { Ok(()) } else { Err("the XML declaration has no version") }
    }

    /// The current markup, without its delimiters.
    fn markup_between(&self, opening: &str, closing: &str) -> &'a str {
        let span = self.offset + opening.len()..self.position().saturating_sub(closing.len());
        self.xml.get(span).unwrap_or_default()
    }

    fn position(&self) -> usize {
        self.skipped + self.reader.buffer_position() as usize
    }
}

pub(crate) enum Tag<'a> {
    /// With the name as it is written.
    Start(&'a str),
    End,
}

pub(crate) struct Attribute<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) local: &'a str,
    pub(crate) value: Cow<'a, str>,
}

/// The names and raw values in `text`, which follows the name of a tag.
fn attributes(text: &str) -> impl Iterator<Item = Result<(&str, Cow<'_, str>), Violation>> {
    let mut attributes = Attributes::new(text, 0);
    // quick-xml compares spellings only; the encoder finds duplicates by namespace.
    attributes.with_checks(false);
    attributes.map(move |attribute| {
        let attribute = attribute.map_err(|_| "an attribute needs \"=\" and a value in quotes")?;
        let name = attribute.key.0;
        let at = name.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
        match text.get(..at).is_some_and(|before| before.ends_with(is_space)) {
            true => Ok((name, attribute.value)),
            false => Err("attributes need a space between them"),
        }
    })
}

/// A value as XML reads it: white space is spaces, and references are resolved.
fn attribute_value(raw: Cow<'_, str>) -> Result<Cow<'_, str>, Violation> {
    if !raw.bytes().fold(false, |is, byte| is | (byte < b' ') | (byte == b'&') | (byte == b'<')) {
        return Ok(raw);
    }
    let (mut value, mut rest) = (String::with_capacity(raw.len()), &*raw);
    while let Some(character) = rest.chars().next() {
        rest = &rest[character.len_utf8()..];
        match character {
            '<' => return Err("\"<\" in an attribute must be written \"&lt;\""),
            '&' => {
                let (name, after) = rest.split_once(';').ok_or(BAD_REFERENCE)?;
                value.push(resolve_reference(name)?);
                rest = after;
            }
            '\r' if rest.starts_with('\n') => {}
            _ => value.push(if is_space(character) { ' ' } else { character }),
        }
    }
    Ok(value.into())
}

/// The character for what stands between `&` and `;`.
fn resolve_reference(name: &str) -> Result<char, Violation> {
    let (digits, radix) = match name {
        "lt" => return Ok('<'),
        "gt" => return Ok('>'),
        "amp" => return Ok('&'),
        "quot" => return Ok('"'),
        "apos" => return Ok('\''),
        _ => match name.strip_prefix("#x") {
            Some(digits) => (digits, 16),
            None => (name.strip_prefix('#').ok_or(BAD_REFERENCE)?, 10),
        },
    };
    let number = u32::from_str_radix(digits, radix).ok().filter(|_| is_number(digits, radix));
    number.and_then(char::from_u32).filter(|&it| is_xml_char(it)).ok_or(BAD_REFERENCE)
}

fn is_number(text: &str, radix: u32) -> bool {
    !text.is_empty() && text.chars().all(|digit| digit.is_digit(radix))
}

fn check_instruction_target(target: &str) -> Result<(), Violation> {
    match is_name(target) && !target.eq_ignore_ascii_case("xml") {
        true => Ok(()),
        false => Err("a processing instruction is misnamed"),
    }
}

fn push_with_line_feeds(text: &mut String, raw: &str) {
    match raw.contains('\r') {
        true => text.push_str(&raw.replace("\r\n", "\n").replace('\r', "\n")),
        false => text.push_str(raw),
    }
}

const BAD_REFERENCE: Violation = "\"&\" starts no reference to a character that XML allows";
