//! From a stream to a notification.

use std::net::SocketAddr;

use super::schema::{self, ACTIONS, Field, Form, HAS_NEXT_SINK, PROLOGUE};
use super::schema::{read_code, read_has_value, read_only_code};
use super::{EventData, Notification, Sink, content};
use crate::bits::Reader;
use crate::strings::{NO_NAMESPACE, Strings};
use crate::{Error, decoder};

pub(super) fn read(stream: &[u8], limit: usize) -> Result<Notification, Error> {
    let mut reader = Reader::after_header(stream)?;
    for (index, count) in PROLOGUE {
        if reader.choice(count)? != index {
            return Err(Error::NotNotification("its root is not t:Notification"));
        }
    }
    let mut decoder =
        Decoder { reader, strings: schema::strings(), limit, namespace: NO_NAMESPACE };
    let (mut packet, mut last) = (Notification::default(), None);
    while let Some(field) = read_code(&mut decoder.reader, Field::after(last))? {
        decoder.field(field, &mut packet)?;
        last = Some(field);
    }
    decoder.reader.finish()?;
    if limited_size(&packet) > limit { Err(Error::TooLarge(limit)) } else { Ok(packet) }
}

fn limited_size(packet: &Notification) -> usize {
    let data = match &packet.data {
        Some(EventData::Element { xml, .. }) => xml.len(),
        Some(EventData::Opaque(bytes)) => bytes.len(),
        None => 0,
    };
    let ids = [&packet.event_id, &packet.message_id].into_iter().flatten();
    data + ids.map(String::len).sum::<usize>()
}

struct Decoder<'a> {
    reader: Reader<'a>,
    strings: Strings,
    limit: usize,
    /// Of the element under the wildcard.
    namespace: usize,
}

impl<'a> Decoder<'a> {
    fn field(&mut self, field: Field, packet: &mut Notification) -> Result<(), Error> {
        match field {
            Field::Action => packet.action = ACTIONS[self.simple(|it| it.choice(ACTIONS.len()))?].0,
            Field::ReplyTo => packet.reply_to = Some(self.address()?),
            Field::Number => packet.number = self.number()?,
            Field::RelatesTo => packet.relates_to = Some(self.number()?),
            Field::SubscriptionIp => packet.subscription_ip = Some(self.address()?),
            Field::SubscriptionId => packet.subscription_id = Some(self.number()?),
            Field::Timeout => {
                let too_long = |_| Error::NotNotification("its timeout has more than 32 bits");
                packet.timeout_ms = Some(self.number()?.try_into().map_err(too_long)?);
            }
            Field::List => packet.list = self.list()?,
            Field::Data => packet.data = Some(self.data()?),
            Field::EventId => packet.event_id = Some(self.text(field.name())?),
            Field::EventIdSuffix => {
                let suffix = self.text(field.name())?;
                packet.event_id = Some([self.strings.uris.text(self.namespace), &suffix].concat());
            }
            Field::MessageId => packet.message_id = Some(self.text(field.name())?),
            Field::MessageUuid => {
                let misfit = |_| Error::NotNotification("its UUID is not of 16 bytes");
                let bytes = self.binary()?.try_into().map_err(misfit)?;
                packet.message_id = Some(content::uuid_urn(u128::from_be_bytes(bytes)));
            }
        }
        Ok(())
    }

    fn list(&mut self) -> Result<Vec<Sink>, Error> {
        let mut sinks = Vec::new();
        read_only_code(&mut self.reader)?;
        loop {
            let address = self.address()?;
            read_only_code(&mut self.reader)?;
            sinks.push(Sink { address, subscription: self.number()? });
            if !read_code(&mut self.reader, &HAS_NEXT_SINK)? {
                return Ok(sinks);
            }
        }
    }

    fn data(&mut self) -> Result<EventData, Error> {
        let form = read_code(&mut self.reader, &Form::ALL)?;
        let data = match form {
            Form::Element { is_soap12 } => EventData::Element { is_soap12, xml: self.element()? },
            Form::Text { is_soap12 } => {
                let xml = content::normalized(&self.text(form.name())?, self.limit);
                let xml = xml.map_err(|error| match error {
                    Error::TooLarge(_) => error,
                    _ => Error::NotNotification("its data is not well-formed XML"),
                })?;
                EventData::Element { is_soap12, xml }
            }
            Form::Opaque => EventData::Opaque(self.binary()?),
        };
        read_only_code(&mut self.reader)?;
        Ok(data)
    }

    fn element(&mut self) -> Result<String, Error> {
        read_only_code(&mut self.reader)?;
        let element = decoder::read_element(&mut self.reader, &mut self.strings, self.limit);
        if schema::touches_schemas(&self.strings) {
            return Err(Error::NotNotification("its data uses a schema's names but is not text"));
        }
        let (xml, namespace) = element?;
        self.namespace = namespace;
        read_only_code(&mut self.reader)?;
        Ok(xml)
    }

    fn address(&mut self) -> Result<SocketAddr, Error> {
        let address = content::parse_address(&self.binary()?);
        address.ok_or(Error::NotNotification("an address is not of 6 or 18 bytes"))
    }

    fn number(&mut self) -> Result<u64, Error> {
        self.simple(Reader::unsigned)
    }

    fn binary(&mut self) -> Result<Vec<u8>, Error> {
        if !read_has_value(&mut self.reader)? {
            return Ok(Vec::new());
        }
        let bytes = self.reader.binary()?;
        read_only_code(&mut self.reader)?;
        Ok(bytes)
    }

    fn text(&mut self, name: &str) -> Result<String, Error> {
        if !read_has_value(&mut self.reader)? {
            return Ok(String::new());
        }
        let name = schema::name_id(&mut self.strings, name);
        let text = self.strings.read_value(&mut self.reader, name)?.into();
        read_only_code(&mut self.reader)?;
        Ok(text)
    }

    /// Reads the value and the end of a simple element.
    fn simple<T>(
        &mut self,
        read: impl FnOnce(&mut Reader<'a>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        read_only_code(&mut self.reader)?;
        let value = read(&mut self.reader)?;
        read_only_code(&mut self.reader)?;
        Ok(value)
    }
}
