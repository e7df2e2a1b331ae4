use std::fmt::Write;
use std::ops::RangeInclusive;

use soapbridge_common::xsd::parse_number;
use soapbridge_soap::xml::{Element, Escaped};
use soapbridge_soap::{Envelope, Writer};

use crate::{Dialect, FaultKind};

/// The `Response` header: acknowledgements and faults, for any number of groups.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The namespace in use.
    pub dialect: Dialect,
    /// What it says.
    pub replies: Vec<Reply>,
}

impl Response {
    /// A header with `replies`.
    pub fn new(dialect: Dialect, replies: Vec<Reply>) -> Self {
        Self { dialect, replies }
    }

    /// Reads all such headers as one, without the entries that make no sense.
    pub fn read(envelope: &Envelope) -> Option<Self> {
        let mut response = None;
        for (dialect, block) in Dialect::blocks(envelope, "Response") {
            let replies = &mut response.get_or_insert(Self::new(dialect, Vec::new())).replies;
            for entry in block.children().filter(|entry| entry.namespace() == block.namespace()) {
                let group_id = entry.attribute("groupId").unwrap_or_default().into_owned();
                let Ok(group_id) = crate::request::group_id(group_id) else { continue };
                match entry.name() {
                    "NonSequenceReply" => replies.push(Reply::new(group_id, None, fault(entry))),
                    "SequenceReplies" => {
                        let ranges = entry.children_named("ReplyRange");
                        replies.extend(ranges.filter_map(|range| Reply::read(&group_id, range)));
                    }
                    _ => {}
                }
            }
        }
        response
    }

    /// Writes the header, unless it has no replies, which the schema does not allow.
    pub fn write(&self, writer: &mut Writer<'_>) {
        let fault = |reply: &Reply| {
            reply.fault.map(|kind| format!(" fault=\"wsr:{}\"", kind.name())).unwrap_or_default()
        };
        let share_an_entry = |a: &Reply, b: &Reply| {
            a.group_id == b.group_id && a.numbers.is_some() && b.numbers.is_some()
        };
        let mut out = String::new();
        for entry in self.replies.chunk_by(share_an_entry) {
            let group_id = Escaped(&entry[0].group_id);
            if entry[0].numbers.is_none() {
                let _ = write!(
                    out,
                    "<wsr:NonSequenceReply groupId=\"{group_id}\"{}/>",
                    fault(&entry[0])
                );
                continue;
            }
            let _ = write!(out, "<wsr:SequenceReplies groupId=\"{group_id}\">");
            for (reply, numbers) in
                entry.iter().filter_map(|reply| Some((reply, reply.numbers.as_ref()?)))
            {
                let (from, to) = (numbers.start(), numbers.end());
                let _ =
                    write!(out, "<wsr:ReplyRange from=\"{from}\" to=\"{to}\"{}/>", fault(reply));
            }
            out += "</wsr:SequenceReplies>";
        }
        if !out.is_empty() {
            writer.mandatory_header("wsr:Response", self.dialect.namespace(), out);
        }
    }
}

/// An acknowledgement or a fault for some messages of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The group's identifier.
    pub group_id: String,
    /// The numbers; `None` for a message on its own.
    pub numbers: Option<RangeInclusive<u64>>,
    /// The fault; `None` for an acknowledgement.
    pub fault: Option<FaultKind>,
}

impl Reply {
    /// A reply from its parts.
    pub fn new(
        group_id: impl Into<String>,
        numbers: Option<RangeInclusive<u64>>,
        fault: Option<FaultKind>,
    ) -> Self {
        Self { group_id: group_id.into(), numbers, fault }
    }

    /// Whether it is about message `number`, which is 0 for one on its own.
    pub fn covers(&self, number: u64) -> bool {
        self.numbers.as_ref().map_or(number == 0, |numbers| numbers.contains(&number))
    }

    fn read(group_id: &str, range: Element<'_>) -> Option<Self> {
        let bound = |name| parse_number(&range.attribute(name)?).ok();
        let numbers = bound("from")?..=bound("to")?;
        (!numbers.is_empty()).then(|| Self::new(group_id, Some(numbers), fault(range)))
    }
}

fn fault(entry: Element<'_>) -> Option<FaultKind> {
    let text = entry.attribute("fault").filter(|text| !text.is_empty())?;
    let name = text.rsplit(':').next().unwrap_or_default();
    let known = FaultKind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
    // Whatever an unknown fault means, it is no acknowledgement.
    known.or(Some(FaultKind::PermanentProcessingFailure))
}
