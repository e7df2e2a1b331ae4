//! The grammars that section 8.5 of the standard derives from `notification.xsd`.
//!
//! A state's event codes count its elements in the schema's order, then its end, then an escape to
//! what the schema does not declare. EXI allows no strict grammar with prefixes preserved, so the
//! escape is always there. We take it once, to declare the packet's namespace.

use super::Action;
use crate::Error;
use crate::bits::{Reader, Writer};
use crate::strings::{ALL, Strings};

/// A child of `Notification`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Field {
    Action,
    ReplyTo,
    Number,
    RelatesTo,
    SubscriptionIp,
    SubscriptionId,
    Timeout,
    List,
    Data,
    EventId,
    EventIdSuffix,
    MessageId,
    MessageUuid,
}

impl Field {
    /// What may follow `last`, or start the packet, by event code. `None` is the end.
    pub(super) fn after(last: Option<Self>) -> &'static [Option<Self>] {
        const OPTIONAL: &[Option<Field>] = &[
            Some(Field::RelatesTo),
            Some(Field::SubscriptionIp),
            Some(Field::SubscriptionId),
            Some(Field::Timeout),
            Some(Field::List),
            Some(Field::Data),
            Some(Field::EventId),
            Some(Field::EventIdSuffix),
            Some(Field::MessageId),
            Some(Field::MessageUuid),
            None,
        ];
        let passed = match last {
            None => return &[Some(Self::Action)],
            Some(Self::Action) => return &[Some(Self::ReplyTo), Some(Self::Number)],
            Some(Self::ReplyTo) => return &[Some(Self::Number)],
            Some(Self::Number) => 0,
            Some(Self::RelatesTo) => 1,
            Some(Self::SubscriptionIp) => 2,
            Some(Self::SubscriptionId) => 3,
            Some(Self::Timeout) => 4,
            Some(Self::List) => 5,
            Some(Self::Data) => 6,
            Some(Self::EventId | Self::EventIdSuffix) => 8,
            Some(Self::MessageId | Self::MessageUuid) => 10,
        };
        &OPTIONAL[passed..]
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Action => "Action",
            Self::ReplyTo => "ReplyTo",
            Self::Number => "MsgNr",
            Self::RelatesTo => "RelatesTo",
            Self::SubscriptionIp => "Subscription-IP",
            Self::SubscriptionId => "Subscription-ID",
            Self::Timeout => "Timeout",
            Self::List => "IP-List",
            Self::Data => "EventData",
            Self::EventId => "EventID",
            Self::EventIdSuffix => "EventIDSuffix",
            Self::MessageId => "MessageID",
            Self::MessageUuid => "MessageUUID",
        }
    }
}

/// The child of `EventData`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Element { is_soap12: bool },
    Text { is_soap12: bool },
    Opaque,
}

impl Form {
    /// By event code.
    pub(super) const ALL: [Self; 5] = [
        Self::Element { is_soap12: false },
        Self::Element { is_soap12: true },
        Self::Text { is_soap12: false },
        Self::Text { is_soap12: true },
        Self::Opaque,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Element { is_soap12: false } => "Soap11",
            Self::Element { is_soap12: true } => "Soap12",
            Self::Text { is_soap12: false } => "Soap11Text",
            Self::Text { is_soap12: true } => "Soap12Text",
            Self::Opaque => "Opaque",
        }
    }
}

/// Writes the code of `event` in a state that declares `events`.
pub(super) fn write_code<T: PartialEq>(writer: &mut Writer, events: &[T], event: T) {
    writer.choice(events.iter().take_while(|&other| *other != event).count(), events.len() + 1);
}

pub(super) fn read_code<T: Copy>(reader: &mut Reader<'_>, events: &[T]) -> Result<T, Error> {
    let event = events.get(reader.choice(events.len() + 1)?).copied();
    event.ok_or(UNDECLARED)
}

/// Writes the code of a state's only declared event, such as the value or end of a simple element.
pub(super) fn write_only_code(writer: &mut Writer) {
    write_code(writer, &[()], ());
}

pub(super) fn read_only_code(reader: &mut Reader<'_>) -> Result<(), Error> {
    read_code(reader, &[()])
}

/// Reads the first code in a simple element. `false` is the end, which EXIficient writes in place
/// of an empty value.
pub(super) fn read_has_value(reader: &mut Reader<'_>) -> Result<bool, Error> {
    let is_escaped = reader.boolean()?;
    if is_escaped && reader.choice(UNDECLARED_EVENTS)? != 0 {
        return Err(UNDECLARED);
    }
    Ok(!is_escaped)
}

/// The string table after the [`PROLOGUE`], less the local names of the two schemas.
pub(super) fn strings() -> Strings {
    let mut strings = Strings::new();
    strings.uris.intern(ALL, "http://www.w3.org/2001/XMLSchema");
    strings.uris.intern(ALL, NAMESPACE);
    strings.prefixes.intern(TREE_NAMESPACE, "t");
    strings
}

/// Whether an element that was coded with [`strings`] depends on more of the schemas than that.
///
/// `xsi:type="xs:int"`, for one, makes EXI switch to that type's grammar.
pub(super) fn touches_schemas(strings: &Strings) -> bool {
    !strings.names.ids(XSD_NAMESPACE).is_empty()
        || !strings.names.ids(TREE_NAMESPACE).is_empty()
        || strings.prefixes.ids(TREE_NAMESPACE).len() > 1
}

/// The id under which the string table keeps the values of one of the schema's elements.
pub(super) fn name_id(strings: &mut Strings, name: &str) -> usize {
    strings.names.intern(TREE_NAMESPACE, name).id
}

pub(super) const NAMESPACE: &str = "urn:soapbridge:tree:1";

/// `<t:Notification xmlns:t="urn:soapbridge:tree:1">`, as choices and how many there are to each.
pub(super) const PROLOGUE: [(usize, usize); 7] = [
    // The only global element, not the wildcard.
    (0, 2),
    // The escape, then NS.
    (1, 2),
    (5, UNDECLARED_EVENTS),
    // The last of five known namespaces, after the code for a new one.
    (TREE_NAMESPACE + 1, 6),
    // A new prefix of one character, which is the element's own.
    (1, 256),
    (b't' as usize, 256),
    (1, 2),
];

/// By their index in the enumeration.
pub(super) const ACTIONS: [(Action, &str); 5] = [
    (Action::Notify, "Notify"),
    (Action::NotifyUnconfirmed, "NotifyUnconfirmed"),
    (Action::Confirm, "Confirm"),
    (Action::Done, "Done"),
    (Action::Remind, "Remind"),
];

/// Whether another sink follows in `IP-List`, by event code.
pub(super) const HAS_NEXT_SINK: [bool; 2] = [true, false];

/// After the escape in a start tag: EE, xsi:type, xsi:nil, two kinds of attribute, NS, SE and CH.
const UNDECLARED_EVENTS: usize = 8;
const UNDECLARED: Error = Error::NotNotification("it has content that the schema does not declare");

const XSD_NAMESPACE: usize = 3;
const TREE_NAMESPACE: usize = 4;
