//! A WS-RM destination of both versions that keeps every rule.

use std::collections::{BTreeMap, BTreeSet};

use soapbridge_soap::xml::Element;
use soapbridge_soap::{Envelope, Version};

use crate::harness::{Endpoint, envelope, not_understood};

pub(crate) const RM10: &str = "http://schemas.xmlsoap.org/ws/2005/02/rm";
pub(crate) const RM11: &str = "http://docs.oasis-open.org/ws-rx/wsrm/200702";
const WSA: &str = "http://www.w3.org/2005/08/addressing";

#[derive(Default)]
pub(crate) struct Destination {
    pub(crate) sequences: BTreeMap<String, Sequence>,
    pub(crate) needs_offer: Option<Refuses>,
    /// The addresses that requests have named.
    pub(crate) addresses: BTreeSet<String>,
    created: u32,
}

/// What a request-reply service refuses for want of an Offer.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Refuses {
    Sequences,
    Messages,
}

#[derive(Default)]
pub(crate) struct Sequence {
    received: BTreeSet<u64>,
    is_closed: bool,
    has_offer: bool,
}

impl Endpoint for Destination {
    fn answer(&mut self, request: &Envelope) -> String {
        let parts = request.headers().chain(request.payload()).flat_map(Element::descendants);
        let addresses = parts.filter(|part| part.name() == "Address");
        self.addresses.extend(addresses.map(|address| address.text().into_owned()));

        let reply = Reply { request, rm: if request.text().contains(RM10) { RM10 } else { RM11 } };
        if let Some(fault) = not_understood(request, &[reply.rm]) {
            return fault;
        }
        let body = request.payload().filter(|body| body.namespace() == reply.rm);
        let header = request.headers().find(|header| header.namespace() == reply.rm);
        match body.or(header) {
            Some(create) if create.name() == "CreateSequence" => self.create(create, &reply),
            Some(element) => self.handle(element, &reply),
            None => reply.fault("WSRMRequired", ""),
        }
    }
}

impl Destination {
    fn create(&mut self, create: Element<'_>, reply: &Reply<'_>) -> String {
        let has_offer = create.child("Offer").is_some();
        if self.needs_offer == Some(Refuses::Sequences) && !has_offer {
            return reply.fault("CreateSequenceRefused", "");
        }
        self.created += 1;
        let id = format!("urn:sequence:{}", self.created);
        let mut content = identifier(&id);
        if let Some(expires) = create.child("Expires") {
            content += &format!("<r:Expires>{}</r:Expires>", expires.text());
        }
        if has_offer {
            content += "<r:Accept><r:AcksTo><a:Address>urn:here</a:Address></r:AcksTo></r:Accept>";
        }
        self.sequences.insert(id, Sequence { has_offer, ..Sequence::default() });
        reply.response("CreateSequenceResponse", "", &content)
    }

    fn handle(&mut self, element: Element<'_>, reply: &Reply<'_>) -> String {
        let id = element.child("Identifier").unwrap().text();
        let Some(sequence) = self.sequences.get_mut(&*id) else {
            return reply.fault("UnknownSequence", &identifier(&id));
        };
        match element.name() {
            "Sequence" if self.needs_offer.is_some() && !sequence.has_offer => {
                return reply.fault("SequenceTerminated", &identifier(&id));
            }
            "Sequence" => {
                if let Err(fault) = sequence.receive(element) {
                    return reply.fault(fault, &identifier(&id));
                }
            }
            "CloseSequence" => {
                sequence.is_closed = true;
                let ack = sequence.ack(&id, reply.rm);
                return reply.response("CloseSequenceResponse", &ack, &identifier(&id));
            }
            "TerminateSequence" => {
                self.sequences.remove(&*id);
                return reply.response("TerminateSequenceResponse", "", &identifier(&id));
            }
            _ => {}
        }
        let action = format!("{}/SequenceAcknowledgement", reply.rm);
        reply.message(&action, &sequence.ack(&id, reply.rm), "")
    }
}

impl Sequence {
    fn receive(&mut self, header: Element<'_>) -> Result<(), &'static str> {
        let number: u64 = header.child("MessageNumber").unwrap().text().parse().unwrap();
        match number {
            0 => Err("SequenceTerminated"),
            0x7FFF_FFFF_FFFF_FFFF.. => Err("MessageNumberRollover"),
            _ if self.is_closed && header.namespace() == RM11 => Err("SequenceClosed"),
            _ if self.is_closed => Err("LastMessageNumberExceeded"),
            _ => {
                self.received.insert(number);
                self.is_closed = header.child("LastMessage").is_some();
                Ok(())
            }
        }
    }

    /// Gives each number a range of its own, which is legal and easy to falsify.
    fn ack(&self, id: &str, rm: &str) -> String {
        let range = |n: &u64| format!("<r:AcknowledgementRange Lower='{n}' Upper='{n}'/>");
        let ranges = match (self.received.is_empty(), rm) {
            (true, RM11) => "<r:None/>".to_owned(),
            (true, _) => range(&0),
            (false, _) => self.received.iter().map(range).collect(),
        };
        let end = if self.is_closed && rm == RM11 { "<r:Final/>" } else { "" };
        let id = identifier(id);
        format!("<r:SequenceAcknowledgement>{id}{ranges}{end}</r:SequenceAcknowledgement>")
    }
}

struct Reply<'a> {
    request: &'a Envelope,
    rm: &'static str,
}

impl Reply<'_> {
    fn response(&self, name: &str, headers: &str, content: &str) -> String {
        let body = format!("<r:{name}>{content}</r:{name}>");
        self.message(&format!("{}/{name}", self.rm), headers, &body)
    }

    fn fault(&self, name: &str, detail: &str) -> String {
        let action = format!("{}/fault", if self.rm == RM11 { RM11 } else { WSA });
        let (header, content) = match self.request.version() {
            Version::Soap11 => (
                format!(
                    "<r:SequenceFault><r:FaultCode>r:{name}</r:FaultCode>\
                     <r:Detail>{detail}</r:Detail></r:SequenceFault>"
                ),
                "<faultcode>s:Client</faultcode>".to_owned(),
            ),
            Version::Soap12 => (
                String::new(),
                format!(
                    "<s:Code><s:Value>s:Sender</s:Value><s:Subcode><s:Value>r:{name}</s:Value>\
                     </s:Subcode></s:Code><s:Detail>{detail}</s:Detail>"
                ),
            ),
        };
        self.message(&action, &header, &format!("<s:Fault>{content}</s:Fault>"))
    }

    fn message(&self, action: &str, headers: &str, body: &str) -> String {
        let id = self.request.headers().find(|header| header.name() == "MessageID").unwrap().text();
        let headers =
            format!("<a:Action>{action}</a:Action><a:RelatesTo>{id}</a:RelatesTo>{headers}");
        envelope(self.request, &format!("xmlns:a='{WSA}' xmlns:r='{}'", self.rm), &headers, body)
    }
}

fn identifier(id: &str) -> String {
    format!("<r:Identifier>{id}</r:Identifier>")
}
