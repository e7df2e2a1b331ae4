//! What a `Response` header says about one group.

use soapbridge_soap::QName;
use soapbridge_soap::xml::Element;

use super::NAMESPACE;
use crate::wire::Answer;

pub(super) struct Reply {
    /// `from` and `to`, or `None` for a NonSequenceReply.
    pub(super) range: Option<(u64, u64)>,
    /// A reply without one is an acknowledgement.
    pub(super) fault: Option<QName>,
}

impl Reply {
    pub(super) fn read_all(answer: &Answer, group: &str) -> Vec<Self> {
        let entries = answer.headers(NAMESPACE, "Response").flat_map(Element::children);
        let mut replies = Vec::new();
        for entry in entries.filter(|entry| entry.attribute("groupId").as_deref() == Some(group)) {
            if entry.is(NAMESPACE, "NonSequenceReply") {
                replies.push(Self { range: None, fault: fault_of(entry) });
            } else if entry.is(NAMESPACE, "SequenceReplies") {
                replies.extend(entry.children_named("ReplyRange").filter_map(|range| {
                    Some(Self { range: Some(bounds_of(range)?), fault: fault_of(range) })
                }));
            }
        }
        replies
    }

    /// Whether it is about the message with this number, or the one without.
    pub(super) fn covers(&self, number: Option<u64>) -> bool {
        match (self.range, number) {
            (Some((from, to)), Some(number)) => (from..=to).contains(&number),
            (range, number) => range.is_none() && number.is_none(),
        }
    }

    pub(super) fn is_fault(&self, name: &str) -> bool {
        self.fault == Some(QName::new(NAMESPACE, name))
    }
}

pub(super) fn bounds_of(range: Element<'_>) -> Option<(u64, u64)> {
    Some((range.attribute("from")?.parse().ok()?, range.attribute("to")?.parse().ok()?))
}

/// An unreadable code must not turn a fault into an acknowledgement.
fn fault_of(reply: Element<'_>) -> Option<QName> {
    let code = reply.attribute("fault")?;
    Some(reply.resolve(&code).unwrap_or_else(|| QName::new("", code)))
}
