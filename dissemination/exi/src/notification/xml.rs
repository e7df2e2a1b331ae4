//! A notification as an instance of its schema.

use super::content::{self, Value};
use super::schema::{ACTIONS, Field, Form, NAMESPACE};
use super::{EventData, Notification, Sink, write};
use crate::output::Output;
use crate::syntax::is_xml_char;

pub(super) fn document(packet: &Notification) -> String {
    let mut children: String = content::leading(packet).map(field).collect();
    if !packet.list.is_empty() {
        children += &element(Field::List.name(), &packet.list.iter().map(sink).collect::<String>());
    }
    let (data, namespace) = packet.data.as_ref().map(data).unwrap_or_default();
    children += &data;
    children.extend(content::trailing(packet, &namespace).map(field));
    format!("<t:Notification xmlns:t=\"{NAMESPACE}\">{children}</t:Notification>")
}

fn field((field, value): (Field, Value<'_>)) -> String {
    simple(field.name(), value)
}

fn sink(sink: &Sink) -> String {
    simple("Sink-IP", Value::Address(sink.address))
        + &simple("Subscription-ID", Value::Number(sink.subscription))
}

/// `EventData`, and the namespace of the element under its wildcard.
fn data(data: &EventData) -> (String, String) {
    let (child, namespace) = match *data {
        EventData::Element { is_soap12, ref xml } => {
            let xml = content::normalized(xml, usize::MAX).unwrap_or_else(|_| xml.clone());
            match write::wildcard_namespace(&xml) {
                Some(namespace) => (element(Form::Element { is_soap12 }.name(), &xml), namespace),
                None => (simple(Form::Text { is_soap12 }.name(), Value::Text(&xml)), String::new()),
            }
        }
        EventData::Opaque(ref bytes) => {
            (simple(Form::Opaque.name(), Value::Binary(bytes)), String::new())
        }
    };
    (element(Field::Data.name(), &child), namespace)
}

fn simple(name: &str, value: Value<'_>) -> String {
    let text = match value {
        Value::Action(action) => ACTIONS[action as usize].1.into(),
        Value::Number(number) => number.to_string(),
        Value::Address(address) => hex(&content::address_bytes(address)),
        Value::Uuid(uuid) => hex(&uuid.to_be_bytes()),
        Value::Binary(bytes) => hex(bytes),
        Value::Text(text) => escaped(text),
    };
    element(name, &text)
}

fn element(name: &str, content: &str) -> String {
    match content {
        "" => format!("<t:{name}/>"),
        _ => format!("<t:{name}>{content}</t:{name}>"),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

fn escaped(text: &str) -> String {
    let mut output = Output::new(text.len(), usize::MAX);
    // Only the limit could make this fail.
    let _ = output.text(&text.replace(|character| !is_xml_char(character), "\u{FFFD}"));
    output.finish()
}
