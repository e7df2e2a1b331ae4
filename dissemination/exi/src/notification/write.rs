//! From a notification to its stream.

use super::content::{self, Value};
use super::schema::{self, ACTIONS, Field, Form, HAS_NEXT_SINK, PROLOGUE};
use super::schema::{write_code, write_only_code};
use super::{EventData, Notification, Sink};
use crate::bits::Writer;
use crate::strings::{NO_NAMESPACE, Strings};
use crate::syntax::find_forbidden_character;
use crate::{Error, Whitespace, encoder};

pub(super) fn write(packet: &Notification) -> Result<Vec<u8>, Error> {
    let mut encoder = Encoder::new();
    for (field, value) in content::leading(packet) {
        encoder.next(Some(field));
        encoder.simple(field.name(), value)?;
    }
    if !packet.list.is_empty() {
        encoder.next(Some(Field::List));
        encoder.list(&packet.list)?;
    }
    let mut namespace = NO_NAMESPACE;
    if let Some(data) = &packet.data {
        encoder.next(Some(Field::Data));
        namespace = encoder.data(data)?;
    }
    for (field, value) in content::trailing(packet, encoder.strings.uris.text(namespace)) {
        encoder.next(Some(field));
        encoder.simple(field.name(), value)?;
    }
    encoder.next(None);
    Ok(encoder.writer.finish())
}

/// The namespace of `xml`, if it travels under the wildcard and not as text.
pub(super) fn wildcard_namespace(xml: &str) -> Option<String> {
    let mut encoder = Encoder::new();
    let namespace = encoder.try_element(false, xml).ok()??;
    Some(encoder.strings.uris.text(namespace).into())
}

struct Encoder {
    writer: Writer,
    strings: Strings,
    last: Option<Field>,
}

impl Encoder {
    fn new() -> Self {
        let mut writer = Writer::with_header(128);
        PROLOGUE.iter().for_each(|&(index, count)| writer.choice(index, count));
        Self { writer, strings: schema::strings(), last: None }
    }

    /// Starts a child of the root, or with `None` ends the root.
    fn next(&mut self, field: Option<Field>) {
        write_code(&mut self.writer, Field::after(self.last), field);
        self.last = field;
    }

    fn list(&mut self, sinks: &[Sink]) -> Result<(), Error> {
        write_only_code(&mut self.writer);
        for (at, sink) in sinks.iter().enumerate() {
            self.simple("Sink-IP", Value::Address(sink.address))?;
            write_only_code(&mut self.writer);
            self.simple("Subscription-ID", Value::Number(sink.subscription))?;
            write_code(&mut self.writer, &HAS_NEXT_SINK, at + 1 < sinks.len());
        }
        Ok(())
    }

    /// Returns the namespace of the element under the wildcard, if there is one.
    fn data(&mut self, data: &EventData) -> Result<usize, Error> {
        let mut namespace = NO_NAMESPACE;
        match *data {
            EventData::Element { is_soap12, ref xml } => match self.try_element(is_soap12, xml)? {
                Some(uri) => namespace = uri,
                None => {
                    let text = content::normalized(xml, usize::MAX)?;
                    self.simple_data(Form::Text { is_soap12 }, Value::Text(&text))?;
                }
            },
            EventData::Opaque(ref bytes) => self.simple_data(Form::Opaque, Value::Binary(bytes))?,
        }
        write_only_code(&mut self.writer);
        Ok(namespace)
    }

    /// Writes `xml` under the wildcard and returns its namespace, or writes nothing.
    fn try_element(&mut self, is_soap12: bool, xml: &str) -> Result<Option<usize>, Error> {
        let mut writer = self.writer.fork(xml.len() + 64);
        write_code(&mut writer, &Form::ALL, Form::Element { is_soap12 });
        write_only_code(&mut writer);
        let namespace =
            encoder::write_element(&mut writer, &mut self.strings, xml, Whitespace::Keep)?;
        if schema::touches_schemas(&self.strings) {
            // No field before the data is a string, so this undoes all that the table has learnt.
            self.strings = schema::strings();
            return Ok(None);
        }
        write_only_code(&mut writer);
        self.writer = writer;
        Ok(Some(namespace))
    }

    fn simple_data(&mut self, form: Form, value: Value<'_>) -> Result<(), Error> {
        write_code(&mut self.writer, &Form::ALL, form);
        self.simple(form.name(), value)
    }

    /// Writes the value and the end of the element `name`.
    fn simple(&mut self, name: &'static str, value: Value<'_>) -> Result<(), Error> {
        write_only_code(&mut self.writer);
        match value {
            Value::Action(action) => self.writer.choice(action as usize, ACTIONS.len()),
            Value::Number(number) => self.writer.unsigned(number),
            Value::Address(address) => self.writer.binary(&content::address_bytes(address)),
            Value::Uuid(uuid) => self.writer.binary(&uuid.to_be_bytes()),
            Value::Binary(bytes) => self.writer.binary(bytes),
            Value::Text(text) if find_forbidden_character(text).is_some() => {
                return Err(Error::ForbiddenCharacter(name));
            }
            Value::Text(text) => {
                let name = schema::name_id(&mut self.strings, name);
                self.strings.write_value(&mut self.writer, name, text);
            }
        }
        write_only_code(&mut self.writer);
        Ok(())
    }
}
