//! A WS-Reliability receiver that keeps every rule.

use std::collections::{BTreeMap, BTreeSet};

use soapbridge_soap::Envelope;
use soapbridge_soap::xml::Element;

use crate::harness::{Endpoint, envelope, not_understood};

const NAMESPACE: &str = "http://docs.oasis-open.org/wsrm/2004/06/ws-reliability-1.1.xsd";

#[derive(Default)]
pub(crate) struct Receiver {
    groups: BTreeMap<String, Group>,
}

#[derive(Default)]
struct Group {
    received: BTreeSet<Option<u64>>,
    is_ordered: bool,
    last: Option<u64>,
}

impl Endpoint for Receiver {
    fn answer(&mut self, request: &Envelope) -> String {
        if let Some(fault) = not_understood(request, &[NAMESPACE]) {
            return fault;
        }
        let header = request.headers().find(|header| header.namespace() == NAMESPACE).unwrap();
        let Some(id) = header.child("MessageId").or(header.child("RefToMessageIds")) else {
            return envelope(request, "", "", "<s:Fault><faultcode>s:Client</faultcode></s:Fault>");
        };
        let group_id = id.attribute("groupId").unwrap();
        let group = self.groups.entry(group_id.to_string()).or_default();
        let outcome = if header.name() == "Request" { group.receive(header, id) } else { Ok(()) };
        let replies = match outcome {
            Ok(()) if pattern(header).as_deref() == Some("Poll") => String::new(),
            Ok(()) => group.acknowledgements(&group_id),
            Err(fault) => format!("<r:NonSequenceReply groupId='{group_id}' fault='r:{fault}'/>"),
        };
        if replies.is_empty() {
            return String::new();
        }
        let response = format!("<r:Response s:mustUnderstand='1'>{replies}</r:Response>");
        envelope(request, &format!("xmlns:r='{NAMESPACE}'"), &response, "")
    }
}

impl Receiver {
    /// How many groups still wait for a message.
    pub(crate) fn incomplete_groups(&self) -> usize {
        let is_complete = |group: &Group| {
            group.last.is_some_and(|last| (0..=last).all(|n| group.received.contains(&Some(n))))
        };
        let numbered =
            self.groups.values().filter(|group| group.received.iter().any(Option::is_some));
        numbered.filter(|group| !is_complete(group)).count()
    }
}

impl Group {
    fn receive(&mut self, request: Element<'_>, id: Element<'_>) -> Result<(), &'static str> {
        let expiry = request.child("ExpiryTime").ok_or("InvalidRequest")?.text();
        let year: u32 = expiry[..4].parse().map_err(|_| "InvalidExpiryTime")?;
        if !matches!(pattern(request).as_deref(), Some("Response" | "Poll")) {
            return Err("InvalidReplyPattern");
        }
        let attribute = |name| id.child("SequenceNum")?.attribute(name);
        if attribute("groupExpiryTime").is_some() && attribute("groupMaxIdleDuration").is_some() {
            return Err("InvalidMessageParameters");
        }
        let number = attribute("number").map(|number| number.parse());
        let number = number.transpose().map_err(|_| "InvalidMessageId")?;
        if year > 2020 && (self.last.is_none() || number <= self.last) {
            self.received.insert(number);
            self.is_ordered = request.child("MessageOrder").is_some();
            self.last = self.last.or(attribute("last").and(number));
        }
        Ok(())
    }

    fn acknowledgements(&self, id: &str) -> String {
        if self.received.contains(&None) {
            return format!("<r:NonSequenceReply groupId='{id}'/>");
        }
        let numbers = self.received.iter().flatten().zip(0..);
        let ranges: String = numbers
            .take_while(|&(&number, place)| !self.is_ordered || number == place)
            .map(|(number, _)| format!("<r:ReplyRange from='{number}' to='{number}'/>"))
            .collect();
        if ranges.is_empty() {
            return ranges;
        }
        format!("<r:SequenceReplies groupId='{id}'>{ranges}</r:SequenceReplies>")
    }
}

fn pattern(request: Element<'_>) -> Option<String> {
    Some(request.child("ReplyPattern")?.child("Value")?.text().into_owned())
}
