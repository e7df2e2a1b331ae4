//! From events in the built-in grammars to well-formed XML text.
//!
//! Every event takes at least a bit of the stream, and all work on a string from the table ends in
//! output, so the stream and the limit bound the time.

use crate::Error;
use crate::bits::Reader;
use crate::grammar::{Code, Event, Grammars, State};
use crate::output::Output;
use crate::scope::{BAD_NAME, Scope, UNDECLARED};
use crate::strings::{NO_PREFIX, Strings, XSI_TYPE};
use crate::syntax::is_name;

/// Reads the element that follows the code of a wildcard. Returns it with its namespace's id.
pub(crate) fn read_element(
    reader: &mut Reader<'_>,
    strings: &mut Strings,
    limit: usize,
) -> Result<(String, usize), Error> {
    let mut decoder = Decoder {
        output: Output::new(reader.remaining_bytes().saturating_mul(2), limit),
        reader,
        strings,
        grammars: Grammars::default(),
        scope: Scope::new(),
        open: Vec::with_capacity(8),
        is_in_start_tag: false,
        declarations: Vec::new(),
    };
    let root = decoder.name()?;
    let mut event = Event::Element(root);
    loop {
        match event {
            Event::Element(name) => {
                event = decoder.start(name)?;
                continue;
            }
            Event::Namespace => return Err(Error::Corrupt("a declaration follows an attribute")),
            Event::Attribute(name) => decoder.attribute(name)?,
            Event::Text => decoder.text()?,
            Event::End => decoder.end()?,
        }
        let Some(&Open { state, .. }) = decoder.open.last() else {
            return Ok((decoder.output.finish(), decoder.strings.names.partition(root)));
        };
        event = decoder.event(state)?;
    }
}

struct Decoder<'a, 'b> {
    reader: &'a mut Reader<'b>,
    strings: &'a mut Strings,
    output: Output,
    grammars: Grammars,
    scope: Scope,
    open: Vec<Open>,
    /// Whether the output lacks the `>` of a start tag.
    is_in_start_tag: bool,
    /// The prefixes that the current start tag declares.
    declarations: Vec<usize>,
}

impl Decoder<'_, '_> {
    fn event(&mut self, state: State) -> Result<Event, Error> {
        let event = match self.grammars.read(self.reader, state)? {
            Code::Known(event) => return Ok(event),
            Code::AnyAttribute => Event::Attribute(self.name()?),
            Code::AnyElement => Event::Element(self.name()?),
        };
        self.grammars.learn(state, event);
        Ok(event)
    }

    /// Reads the name of an element or attribute. Hits are checked too: a type can be any string.
    fn name(&mut self) -> Result<usize, Error> {
        let name = self.strings.read_name(self.reader)?;
        if is_name(self.strings.names.text(name)) {
            Ok(name)
        } else {
            Err(Error::Corrupt(BAD_NAME))
        }
    }

    /// Starts an element. One of its declarations may supply its prefix, so this reads them all,
    /// and returns the event after them.
    fn start(&mut self, name: usize) -> Result<Event, Error> {
        if let Some(parent) = self.open.last_mut() {
            parent.state.is_in_content = true;
        }
        if self.is_in_start_tag {
            self.output.markup(">")?;
        }
        self.scope.open();
        self.declarations.clear();

        let state = State::start_tag(name);
        let mut prefix = self.strings.read_prefix(self.reader, name)?;
        let mut event = self.event(state)?;
        while event == Event::Namespace {
            let uri = self.strings.read_uri(self.reader)?;
            let declared = self.strings.read_declared_prefix(self.reader, uri)?;
            self.scope.declare(self.strings, declared).map_err(Error::Corrupt)?;
            self.declarations.push(declared);
            if self.reader.boolean()? {
                prefix = Some(declared).filter(|_| uri == self.strings.names.partition(name));
            }
            event = self.event(state)?;
        }
        let prefix = self.in_force(prefix)?;
        self.open.push(Open { state, prefix });
        self.write_start_tag(prefix, name)?;
        Ok(event)
    }

    fn write_start_tag(&mut self, prefix: usize, name: usize) -> Result<(), Error> {
        let Strings { uris, prefixes, names, .. } = &*self.strings;
        self.output.markup("<")?;
        self.output.name(prefixes.text(prefix), names.text(name))?;
        for &declared in &self.declarations {
            let text = prefixes.text(declared);
            self.output.markup(if text.is_empty() { " xmlns" } else { " xmlns:" })?;
            self.output.markup(text)?;
            self.output.markup("=\"")?;
            self.output.value(uris.text(prefixes.partition(declared)))?;
            self.output.markup("\"")?;
        }
        self.is_in_start_tag = true;
        Ok(())
    }

    fn attribute(&mut self, name: usize) -> Result<(), Error> {
        let prefix = self.attribute_prefix(name)?;
        let (text, local) = (self.strings.prefixes.text(prefix), self.strings.names.text(name));
        // Unprefixed, it would be read as outside its namespace, or as a declaration.
        if text.is_empty() && (prefix != NO_PREFIX || local == "xmlns") {
            return Err(Error::Corrupt(BAD_NAME));
        }
        self.scope.add_attribute(name).map_err(Error::Corrupt)?;
        self.output.markup(" ")?;
        self.output.name(text, local)?;
        self.output.markup("=\"")?;
        match name {
            XSI_TYPE => self.type_name()?,
            _ => self.output.value(self.strings.read_value(self.reader, name)?)?,
        }
        self.output.markup("\"")
    }

    fn type_name(&mut self) -> Result<(), Error> {
        let name = self.strings.read_name(self.reader)?;
        let prefix = self.attribute_prefix(name)?;
        self.output.name(self.strings.prefixes.text(prefix), "")?;
        self.output.value(self.strings.names.text(name))
    }

    fn text(&mut self) -> Result<(), Error> {
        let Some(open) = self.open.last_mut() else { return Ok(()) };
        open.state.is_in_content = true;
        let text = self.strings.read_value(self.reader, open.state.name)?;
        if !text.is_empty() && std::mem::take(&mut self.is_in_start_tag) {
            self.output.markup(">")?;
        }
        self.output.text(text)
    }

    fn end(&mut self) -> Result<(), Error> {
        let Some(Open { state, prefix }) = self.open.pop() else { return Ok(()) };
        self.scope.close();
        if std::mem::take(&mut self.is_in_start_tag) {
            return self.output.markup("/>");
        }
        self.output.markup("</")?;
        self.output
            .name(self.strings.prefixes.text(prefix), self.strings.names.text(state.name))?;
        self.output.markup(">")
    }

    /// Reads a prefix where having none is right whatever the default namespace is.
    fn attribute_prefix(&mut self, name: usize) -> Result<usize, Error> {
        match self.strings.read_prefix(self.reader, name)? {
            Some(NO_PREFIX) => Ok(NO_PREFIX),
            prefix => self.in_force(prefix),
        }
    }

    /// Checks that a prefix is still bound to the namespace that the stream uses it for.
    fn in_force(&self, prefix: Option<usize>) -> Result<usize, Error> {
        match prefix {
            Some(id) if self.scope.resolve(self.strings.prefixes.text(id)) == prefix => Ok(id),
            _ => Err(Error::Corrupt(UNDECLARED)),
        }
    }
}

/// An element whose end is still to come.
struct Open {
    state: State,
    prefix: usize,
}
