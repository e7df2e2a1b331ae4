//! The packet of the notification trees, whose schema is `schema/notification.xsd`.

mod content;
mod read;
mod schema;
mod write;
mod xml;

use std::net::SocketAddr;

use crate::Error;

/// An event on its way down a tree, or an answer on its way up.
///
/// An address travels as its IP address and port, without an IPv6 scope or flow label.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notification {
    /// `Action`: what kind of packet this is.
    pub action: Action,
    /// `EventID`: the event's `wsa:Action`.
    pub event_id: Option<String>,
    /// The event's `wsa:MessageID`. A `urn:uuid:` in lower case travels as 16 bytes.
    pub message_id: Option<String>,
    /// `ReplyTo`: where answers go.
    pub reply_to: Option<SocketAddr>,
    /// `MsgNr`: the number of this message.
    pub number: u64,
    /// `RelatesTo`: the number of the message that this one answers.
    pub relates_to: Option<u64>,
    /// `Subscription-IP`: the subscription manager.
    pub subscription_ip: Option<SocketAddr>,
    /// `Subscription-ID`: the subscription that the packet concerns.
    pub subscription_id: Option<u64>,
    /// `Timeout`: how long to wait for an answer.
    pub timeout_ms: Option<u32>,
    /// `IP-List`: the sinks that the packet concerns.
    pub list: Vec<Sink>,
    /// `EventData`: the event itself.
    pub data: Option<EventData>,
}

impl Notification {
    /// Encodes the packet. Fails if the data is not well-formed, or an id is not fit for XML.
    pub fn to_exi(&self) -> Result<Vec<u8>, Error> {
        write::write(self)
    }

    /// Decodes a packet whose data and two ids come to at most `limit` bytes.
    ///
    /// The list needs no limit, since each sink takes more than eight bytes of `stream`.
    pub fn from_exi(stream: &[u8], limit: usize) -> Result<Self, Error> {
        read::read(stream, limit)
    }

    /// The document that the stream stands for.
    ///
    /// Where [`Self::to_exi`] fails, malformed data is shown as text, and a forbidden character as
    /// U+FFFD.
    pub fn to_xml(&self) -> String {
        xml::document(self)
    }
}

/// The kind of a [`Notification`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    /// An event whose receipt is to be confirmed.
    #[default]
    Notify,
    /// An event that needs no answer.
    NotifyUnconfirmed,
    /// The event has arrived.
    Confirm,
    /// The receiver has finished with its list.
    Done,
    /// The sender still waits for [`Action::Done`].
    Remind,
}

/// A subscriber in a [`Notification`]'s list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sink {
    /// `Sink-IP`: where it is reached.
    pub address: SocketAddr,
    /// `Subscription-ID`: which of its subscriptions is meant.
    pub subscription: u64,
}

/// The content of an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventData {
    /// The one element in a SOAP body.
    Element {
        /// Whether the envelope was of SOAP 1.2, not 1.1.
        is_soap12: bool,
        /// The element, which declares all the prefixes that it uses. It arrives with all its
        /// white space, written as [`decode`](crate::decode) writes.
        xml: String,
    },
    /// Bytes that the packet does not interpret.
    Opaque(Vec<u8>),
}
