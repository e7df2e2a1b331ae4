use std::fmt::Write;

use soapbridge_common::RangeSet;
use soapbridge_common::xsd::{BadNumber, parse_number};
use soapbridge_soap::xml::{Element, Escaped, Excerpt};
use soapbridge_soap::{Code, Envelope, Fault, Writer};

use crate::Version;

/// The WS-RM headers of one message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Headers {
    /// The version in use; `None` if the message has no WS-RM header.
    pub version: Option<Version>,
    /// The message's place in a sequence.
    pub sequence: Option<Sequence>,
    /// Every `SequenceAcknowledgement` that could be read.
    pub acknowledgements: Vec<Acknowledgement>,
    /// The identifier in every `AckRequested`.
    pub ack_requested: Vec<String>,
}

impl Headers {
    /// Reads the headers, with their children in any order.
    ///
    /// A broken acknowledgement is left out, as it must not harm the message that it rides on.
    pub fn read(envelope: &Envelope) -> Result<Self, Fault> {
        let mut headers = Self::default();
        for block in envelope.headers() {
            let Some(version) = Version::from_namespace(block.namespace()) else { continue };
            headers.version.get_or_insert(version);
            match block.name() {
                "Sequence" if headers.sequence.is_some() => {
                    return Err(malformed("a message can have only one Sequence header"));
                }
                "Sequence" => {
                    headers.version = Some(version);
                    headers.sequence = Some(Sequence::read(block)?);
                }
                "SequenceAcknowledgement" => {
                    headers.acknowledgements.extend(Acknowledgement::read(block));
                }
                "AckRequested" => headers.ack_requested.extend(identifier(block)),
                "SequenceFault" => {}
                _ if envelope.must_understand(block) => return Err(Fault::not_understood(block)),
                _ => {}
            }
        }
        Ok(headers)
    }
}

/// The `Sequence` header.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sequence {
    /// The sequence's identifier.
    pub id: String,
    /// The message's number, from 1. One that overflows is read as 2^64-1.
    pub number: u64,
    /// WS-RM 1.0's `LastMessage` flag.
    pub is_last: bool,
}

impl Sequence {
    /// The header for message `number` of the sequence `id`.
    pub fn new(id: impl Into<String>, number: u64) -> Self {
        Self { id: id.into(), number, is_last: false }
    }

    /// The same header with the `LastMessage` flag.
    pub fn last(self) -> Self {
        Self { is_last: true, ..self }
    }

    fn read(block: Element<'_>) -> Result<Self, Fault> {
        let id = identifier(block).ok_or_else(|| malformed("Sequence needs one Identifier"))?;
        let text = only_child(block, "MessageNumber")
            .ok_or_else(|| malformed("Sequence needs one MessageNumber"))?
            .text();
        let number = match parse_number(&text) {
            Ok(number @ 1..) => number,
            Err(BadNumber::TooLarge) => u64::MAX,
            Ok(0) | Err(BadNumber::Malformed) => {
                let text = Excerpt(&text);
                return Err(malformed(format!(
                    "MessageNumber counts from 1, and \"{text}\" does not"
                )));
            }
        };
        Ok(Self { id, number, is_last: block.child("LastMessage").is_some() })
    }

    /// Writes the header.
    pub fn write(&self, writer: &mut Writer<'_>, version: Version) {
        let Self { id, number, is_last } = self;
        let last = if *is_last && version == Version::V1_0 { "<wsrm:LastMessage/>" } else { "" };
        writer.mandatory_header(
            "wsrm:Sequence",
            version.namespace(),
            format_args!(
                "{}<wsrm:MessageNumber>{number}</wsrm:MessageNumber>{last}",
                Identifier(id)
            ),
        );
    }
}

/// The `SequenceAcknowledgement` header.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acknowledgement {
    /// The sequence's identifier.
    pub id: String,
    /// The numbers that were received.
    pub ranges: RangeSet,
    /// The numbers that are missing. A header with any says nothing about the others.
    pub nacks: RangeSet,
    /// The ranges will never change.
    pub is_final: bool,
    /// How many more messages the destination has room for: WCF's `BufferRemaining`.
    pub buffer_remaining: Option<u32>,
}

impl Acknowledgement {
    /// Acknowledges `ranges` of the sequence `id`.
    pub fn new(id: impl Into<String>, ranges: RangeSet) -> Self {
        Self {
            id: id.into(),
            ranges,
            nacks: RangeSet::new(),
            is_final: false,
            buffer_remaining: None,
        }
    }

    fn read(block: Element<'_>) -> Option<Self> {
        let range = |element: Element<'_>| {
            let bound = |name| parse_number(&element.attribute(name)?).ok();
            let (lower, upper) = (bound("Lower")?, bound("Upper")?);
            // WS-RM 1.0 has no `None`, so stacks write 0-0.
            (lower <= upper).then_some(lower.max(1)..=upper)
        };
        let nack = |element: Element<'_>| parse_number(&element.text()).ok().map(|n| n..=n);
        let remaining = block.children().find(|child| child.is(NETRM, "BufferRemaining"));
        Some(Self {
            id: identifier(block)?,
            ranges: block
                .children_named("AcknowledgementRange")
                .map(range)
                .collect::<Option<_>>()?,
            nacks: block.children_named("Nack").map(nack).collect::<Option<_>>()?,
            is_final: block.child("Final").is_some(),
            buffer_remaining: remaining.and_then(|element| element.text().parse().ok()),
        })
    }

    /// Writes the header: the ranges, or the Nacks if there are any.
    pub fn write(&self, writer: &mut Writer<'_>, version: Version) {
        writer.header("wsrm:SequenceAcknowledgement", version.namespace(), self.content(version));
    }

    pub(crate) fn content(&self, version: Version) -> String {
        let mut out = String::with_capacity(256);
        let _ = write!(out, "{}", Identifier(&self.id));
        if !self.nacks.is_empty() {
            for number in self.nacks.iter().take(MOST_RANGES) {
                let _ = write!(out, "<wsrm:Nack>{number}</wsrm:Nack>");
            }
            return out;
        }
        let nothing = (self.ranges.is_empty() && version == Version::V1_0).then_some(0..=0);
        for (lower, upper) in self.ranges.ranges().chain(nothing).map(|range| range.into_inner()) {
            let _ = write!(out, "<wsrm:AcknowledgementRange Lower=\"{lower}\" Upper=\"{upper}\"/>");
        }
        if version == Version::V1_1 {
            out += if self.ranges.is_empty() { "<wsrm:None/>" } else { "" };
            out += if self.is_final { "<wsrm:Final/>" } else { "" };
        }
        if let Some(count) = self.buffer_remaining {
            let _ = write!(
                out,
                "<netrm:BufferRemaining xmlns:netrm=\"{NETRM}\">{count}</netrm:BufferRemaining>"
            );
        }
        out
    }
}

/// Writes an `AckRequested` header for the sequence `id`.
pub fn write_ack_requested(writer: &mut Writer<'_>, version: Version, id: &str) {
    writer.header("wsrm:AckRequested", version.namespace(), Identifier(id));
}

/// Displays an `Identifier` element under an element that binds `wsrm`.
pub(crate) struct Identifier<'a>(pub(crate) &'a str);

impl std::fmt::Display for Identifier<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "<wsrm:Identifier>{}</wsrm:Identifier>", Escaped(self.0))
    }
}

fn identifier(block: Element<'_>) -> Option<String> {
    checked_identifier(only_child(block, "Identifier")?.text().into_owned()).ok()
}

pub(crate) fn checked_identifier(id: String) -> Result<String, Fault> {
    match id.len() {
        1..=LONGEST_IDENTIFIER => Ok(id),
        _ => Err(malformed(format!("an Identifier must be 1 to {LONGEST_IDENTIFIER} bytes long"))),
    }
}

fn only_child<'a>(block: Element<'a>, name: &str) -> Option<Element<'a>> {
    let mut children = block.children_named(name);
    children.next().filter(|_| children.next().is_none())
}

pub(crate) fn malformed(reason: impl Into<String>) -> Fault {
    Fault::new(Code::Sender, reason)
}

/// The namespace of WCF's extensions.
pub(crate) const NETRM: &str = "http://schemas.microsoft.com/ws/2006/05/rm";
/// WCF ends a sequence over an acknowledgement with more ranges than this.
pub(crate) const MOST_RANGES: usize = 128;
const LONGEST_IDENTIFIER: usize = 2048;
