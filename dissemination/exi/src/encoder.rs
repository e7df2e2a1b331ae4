//! From XML text to events in the built-in grammars.

use crate::bits::Writer;
use crate::grammar::{Event, Grammars, State};
use crate::parser::{Attribute, Parser, Tag};
use crate::scope::{BAD_NAME, Scope, UNDECLARED, Violation};
use crate::strings::{ALL, NO_NAMESPACE, NO_PREFIX, Strings, XML_SPACE, XSI_NAMESPACE, XSI_TYPE};
use crate::syntax::{is_name, is_space, split_name};
use crate::table::Interned;
use crate::{Error, Whitespace};

/// Writes the root of `xml` as what follows the code of a wildcard. Returns its namespace's id.
pub(crate) fn write_element(
    writer: &mut Writer,
    strings: &mut Strings,
    xml: &str,
    whitespace: Whitespace,
) -> Result<usize, Error> {
    let mut parser = Parser::new(xml)?;
    let mut encoder = Encoder {
        writer,
        strings,
        whitespace,
        grammars: Grammars::default(),
        scope: Scope::new(),
        open: Vec::with_capacity(8),
        root_namespace: NO_NAMESPACE,
    };
    while let Some(tag) = parser.next_tag()? {
        encoder.text(&parser.text, &tag);
        match tag {
            Tag::Start(name) => encoder.start(name, &parser).map_err(|it| parser.malformed(it))?,
            Tag::End => encoder.end(),
        }
    }
    Ok(encoder.root_namespace)
}

struct Encoder<'a> {
    writer: &'a mut Writer,
    strings: &'a mut Strings,
    whitespace: Whitespace,
    grammars: Grammars,
    scope: Scope,
    open: Vec<Open>,
    root_namespace: usize,
}

impl Encoder<'_> {
    fn text(&mut self, text: &str, next: &Tag<'_>) {
        let Some(open) = self.open.last_mut().filter(|_| !text.is_empty()) else { return };
        let is_beside_child = open.state.is_in_content || matches!(next, Tag::Start(_));
        let may_drop = self.whitespace == Whitespace::Drop && !open.preserves_space;
        if may_drop && is_beside_child && text.chars().all(is_space) {
            return;
        }
        self.grammars.write(self.writer, open.state, Event::Text);
        self.strings.write_value(self.writer, open.state.name, text);
        open.state.is_in_content = true;
    }

    fn start(&mut self, name: &str, tag: &Parser<'_>) -> Result<(), Violation> {
        let (own_prefix, local) = split_name(name);
        let state = State::start_tag(self.element_name(own_prefix, local, tag)?);
        let preserves_space = self.open.last().is_some_and(|parent| parent.preserves_space);
        let mut open = Open { state, preserves_space };

        self.scope.open();
        for (prefix, uri) in &tag.declarations {
            self.declaration(state, prefix, uri)?;
            self.writer.boolean(*prefix == own_prefix);
        }
        // The standard puts xsi:type first and xsi:nil second.
        for rank in 0..3 {
            for attribute in &tag.attributes {
                if self.rank(attribute) == rank {
                    self.attribute(&mut open, attribute)?;
                }
            }
        }
        self.open.push(open);
        Ok(())
    }

    fn end(&mut self) {
        if let Some(open) = self.open.pop() {
            self.grammars.write(self.writer, open.state, Event::End);
            self.scope.close();
        }
    }

    /// Writes the event that starts an element, which comes before the element's declarations.
    fn element_name(
        &mut self,
        prefix: &str,
        local: &str,
        tag: &Parser<'_>,
    ) -> Result<usize, Violation> {
        let (uri, prefix) = match tag.declarations.iter().find(|(other, _)| *other == prefix) {
            Some((_, uri)) => {
                let uri = self.strings.uris.intern(ALL, uri);
                (uri, self.strings.prefixes.find(uri.id, prefix))
            }
            None => {
                let prefix = self.scope.resolve(prefix).ok_or(UNDECLARED)?;
                (self.namespace_of(prefix), Some(prefix))
            }
        };
        let name = self.strings.names.intern(uri.id, local);
        let is_wildcard = match self.open.last_mut() {
            Some(parent) => {
                let state = parent.state;
                parent.state.is_in_content = true;
                self.grammars.write(self.writer, state, Event::Element(name.id))
            }
            None => {
                self.root_namespace = uri.id;
                true
            }
        };
        if is_wildcard {
            self.checked_name(uri, name)?;
        }
        self.strings.write_prefix(self.writer, uri.id, prefix);
        Ok(name.id)
    }

    fn declaration(&mut self, state: State, prefix: &str, uri: &str) -> Result<(), Violation> {
        self.grammars.write(self.writer, state, Event::Namespace);
        let uri = self.strings.uris.intern(ALL, uri);
        self.strings.write_uri(self.writer, uri);
        let prefix = self.strings.prefixes.intern(uri.id, prefix);
        self.strings.write_declared_prefix(self.writer, prefix);
        self.scope.declare(self.strings, prefix.id)
    }

    fn rank(&self, attribute: &Attribute<'_>) -> u8 {
        let is_xsi = || {
            let prefix = self.attribute_prefix(attribute);
            prefix.is_some_and(|prefix| self.namespace_of(prefix).id == XSI_NAMESPACE)
        };
        match attribute.local {
            "type" if is_xsi() => 0,
            "nil" if is_xsi() => 1,
            _ => 2,
        }
    }

    fn attribute(&mut self, open: &mut Open, attribute: &Attribute<'_>) -> Result<(), Violation> {
        let prefix = self.attribute_prefix(attribute).ok_or(UNDECLARED)?;
        let uri = self.namespace_of(prefix);
        let name = self.strings.names.intern(uri.id, attribute.local);
        self.scope.add_attribute(name.id)?;
        if self.grammars.write(self.writer, open.state, Event::Attribute(name.id)) {
            self.checked_name(uri, name)?;
        }
        self.strings.write_prefix(self.writer, uri.id, Some(prefix));
        match name.id {
            XSI_TYPE => self.type_name(&attribute.value),
            _ => self.strings.write_value(self.writer, name.id, &attribute.value),
        }
        if name.id == XML_SPACE {
            open.preserves_space = attribute.value == "preserve";
        }
        Ok(())
    }

    /// Writes the value of xsi:type as a name. With an unknown prefix, all of it is the local name.
    fn type_name(&mut self, value: &str) {
        let (prefix, local) = split_name(value);
        let (prefix, local) =
            self.scope.resolve(prefix).map_or((NO_PREFIX, value), |it| (it, local));
        let uri = self.namespace_of(prefix);
        let name = self.strings.names.intern(uri.id, local);
        self.strings.write_name(self.writer, uri, name);
        self.strings.write_prefix(self.writer, uri.id, Some(prefix));
    }

    fn checked_name(&mut self, uri: Interned, name: Interned) -> Result<(), Violation> {
        if !is_name(self.strings.names.text(name.id)) {
            return Err(BAD_NAME);
        }
        self.strings.write_name(self.writer, uri, name);
        Ok(())
    }

    fn attribute_prefix(&self, attribute: &Attribute<'_>) -> Option<usize> {
        match attribute.prefix {
            "" => Some(NO_PREFIX),
            prefix => self.scope.resolve(prefix),
        }
    }

    fn namespace_of(&self, prefix: usize) -> Interned {
        Interned::known(self.strings.prefixes.partition(prefix))
    }
}

/// An element whose end is still to come.
struct Open {
    state: State,
    preserves_space: bool,
}
