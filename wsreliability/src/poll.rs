use std::collections::BTreeMap;

use soapbridge_common::RangeSet;
use soapbridge_soap::xml::{Element, Excerpt, complete_escaping};
use soapbridge_soap::{Envelope, Writer};

use crate::FaultKind::{InvalidMessageId, InvalidPollRequest};
use crate::request::{group_id, number, reply_to};
use crate::{Dialect, Fault, generated as wire};

/// The `PollRequest` header, which asks what became of earlier messages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PollRequest {
    /// The namespace in use.
    pub dialect: Dialect,
    /// The messages; never empty.
    pub references: Vec<Reference>,
    /// Where the answer goes, if not into the HTTP response.
    pub reply_to: Option<String>,
}

impl PollRequest {
    /// A poll about the messages in `reference`.
    pub fn new(dialect: Dialect, reference: Reference, reply_to: Option<String>) -> Self {
        Self { dialect, references: vec![reference], reply_to }
    }

    /// Reads the header, if there is one, with one reference for each group.
    pub fn read(envelope: &Envelope) -> Result<Option<Self>, Fault> {
        let Some((dialect, block)) = Dialect::blocks(envelope, "PollRequest").next() else {
            return Ok(None);
        };
        Self::read_block(block, dialect).map(Some).map_err(|fault| Fault { dialect, ..fault })
    }

    fn read_block(block: Element<'_>, dialect: Dialect) -> Result<Self, Fault> {
        let reply_to = reply_to(block, InvalidPollRequest)?;
        let count = block.children_named("RefToMessageIds").count();
        if !(1..=MOST_REFERENCES).contains(&count) {
            let reason = format!("a poll needs 1 to {MOST_REFERENCES} RefToMessageIds");
            return Err(Fault::new(InvalidPollRequest, reason));
        }
        let canonical =
            block.to_canonical(&[(block.namespace(), "wsr", Dialect::Standard.namespace())]);
        let poll: wire::PollRequest = yaserde::de::from_str(&canonical).map_err(|error| {
            let reason = format!("PollRequest is incomplete: {}", Excerpt(&error.to_string()));
            Fault::new(InvalidMessageId, reason)
        })?;
        let references = poll.ref_to_message_ids.into_iter().map(Reference::read);
        Ok(Self { dialect, references: merge(references.collect::<Result<_, _>>()?), reply_to })
    }

    /// Writes the header.
    pub fn write(&self, writer: &mut Writer<'_>) {
        let poll = wire::PollRequest {
            ref_to_message_ids: self.references.iter().map(Reference::to_wire).collect(),
            reply_to: self.reply_to.clone().map(|bare_uri| wire::ReplyTo { bare_uri }),
        };
        // These types hold only strings, and are written to memory.
        let xml = complete_escaping(&yaserde::ser::to_string(&poll).unwrap_or_default());
        // The block's own tag is the writer's job, since it carries `mustUnderstand`.
        let content = xml.find("<wsr:RefTo").zip(xml.rfind("</")).map_or("", |(a, b)| &xml[a..b]);
        let content =
            content.replace(&format!(" xmlns:wsr=\"{}\"", Dialect::Standard.namespace()), "");
        writer.mandatory_header("wsr:PollRequest", self.dialect.namespace(), content);
    }
}

/// The messages of one group that a poll is about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reference {
    /// The group's identifier.
    pub group_id: String,
    /// The numbers; empty for the whole group.
    pub numbers: RangeSet,
}

impl Reference {
    /// A reference from its parts.
    pub fn new(group_id: impl Into<String>, numbers: RangeSet) -> Self {
        Self { group_id: group_id.into(), numbers }
    }

    fn read(wire: wire::RefToMessageIds) -> Result<Self, Fault> {
        let group_id = group_id(wire.group_id)?;
        let range = |range: &wire::SequenceNumRange| {
            let numbers = number(Some(&range.from))?..=number(Some(&range.to))?;
            match numbers.is_empty() {
                true => Err(Fault::new(InvalidMessageId, "a range must not end before it starts")),
                false => Ok(numbers),
            }
        };
        match wire.sequence_num_range.iter().map(range).collect() {
            Ok(numbers) => Ok(Self { group_id, numbers }),
            Err(fault) => Err(Fault { group_id: Some(group_id), ..fault }),
        }
    }

    fn to_wire(&self) -> wire::RefToMessageIds {
        let range = |range: std::ops::RangeInclusive<u64>| wire::SequenceNumRange {
            from: range.start().to_string(),
            to: range.end().to_string(),
        };
        wire::RefToMessageIds {
            group_id: self.group_id.clone(),
            sequence_num_range: self.numbers.ranges().map(range).collect(),
        }
    }
}

/// An answer can be thousands of ranges long, and naming its group again must not repeat it.
fn merge(references: Vec<Reference>) -> Vec<Reference> {
    let mut groups = BTreeMap::<String, (usize, Vec<RangeSet>)>::new();
    for (place, Reference { group_id, numbers }) in references.into_iter().enumerate() {
        groups.entry(group_id).or_insert((place, Vec::new())).1.push(numbers);
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, (place, _))| *place);
    let union = |sets: Vec<RangeSet>| match sets.iter().any(RangeSet::is_empty) {
        true => RangeSet::new(),
        false => sets.iter().flat_map(RangeSet::ranges).collect(),
    };
    groups.into_iter().map(|(id, (_, sets))| Reference::new(id, union(sets))).collect()
}

/// Each reference may cost a read from disk.
const MOST_REFERENCES: usize = 1000;
