//! A source that sends whatever a rule tells it to, and notes what comes back.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use soapbridge_soap::QName;
use soapbridge_soap::xml::{Element, Escaped};

use super::ack::Ack;
use crate::RmVersion;
use crate::rule::{Driver, Verdict, fail, not_applicable, require};
use crate::style::Style;
use crate::wire::{Answer, Exchange, Message, PATIENCE, Wire, new_urn};

pub(super) struct Source<'t> {
    pub(super) wire: Wire<'t>,
    pub(super) version: RmVersion,
    pub(super) addressing: Addressing,
    /// Whether every CreateSequence carries an Offer.
    pub(super) offers: bool,
    pub(super) style: Style,
    /// XML to add to the headers of the next request.
    pub(super) extra_header: String,
    /// The `MessageID` of the latest request.
    pub(super) message_id: String,
    sequence: Sequence,
}

#[derive(Default)]
struct Sequence {
    identifier: String,
    /// Whether the endpoint created it, and has not been told to terminate it.
    is_open: bool,
    /// Whether CloseSequence or LastMessage was sent.
    is_closed: bool,
    /// The `MessageID` and body of each number, so that a resend is the same message.
    sent: BTreeMap<u64, (String, String)>,
    acks: Vec<Ack>,
    offered: Option<String>,
    replies: BTreeSet<u64>,
}

impl<'t> Source<'t> {
    pub(super) fn new(wire: Wire<'t>) -> Self {
        Self {
            wire,
            version: RmVersion::V11,
            addressing: Addressing::W3c,
            offers: false,
            style: Style::Plain,
            extra_header: String::new(),
            message_id: String::new(),
            sequence: Sequence::default(),
        }
    }

    pub(super) fn only_in(&self, version: RmVersion) -> Verdict {
        if self.version == version { Ok(()) } else { not_applicable(format!("only in {version}")) }
    }

    /// Creates a sequence, and sends its first `count` messages.
    pub(super) async fn start(&mut self, count: u64) -> Verdict {
        let answer = self.request_sequence(None).await?;
        require(self.sequence.is_open, format!("{answer}, for CreateSequence"))?;
        for number in 1..=count {
            self.send_accepted(number).await?;
        }
        Ok(())
    }

    /// Sends CreateSequence. What follows is sent in that sequence, if one is created.
    pub(super) async fn request_sequence(&mut self, expires: Option<&str>) -> Verdict<Answer> {
        self.create(expires, self.offers).await
    }

    pub(super) async fn request_sequence_with_offer(&mut self) -> Verdict<Answer> {
        self.create(None, true).await
    }

    async fn create(&mut self, expires: Option<&str>, offers: bool) -> Verdict<Answer> {
        self.sequence = Sequence { offered: offers.then(new_urn), ..Sequence::default() };
        let anonymous = self.anonymous();
        let mut content = element("AcksTo", &anonymous);
        content.extend(expires.map(|duration| element("Expires", duration)));
        if let Some(offered) = &self.sequence.offered {
            let mut offer = element("Identifier", offered);
            if self.version == RmVersion::V11 {
                offer += &element("Endpoint", &anonymous);
            }
            content += &element("Offer", &offer);
        }
        let answer = self.request("CreateSequence", &content).await?;
        if let Some(identifier) = self.created(&answer).and_then(identifier_in) {
            (self.sequence.identifier, self.sequence.is_open) = (identifier, true);
        }
        Ok(answer)
    }

    /// Goes on as if the endpoint had created a sequence.
    pub(super) fn invent_sequence(&mut self) {
        self.sequence = Sequence { identifier: new_urn(), ..Sequence::default() };
    }

    /// Sends a message that the endpoint has no reason to refuse.
    pub(super) async fn send_accepted(&mut self, number: u64) -> Verdict {
        let answer = self.send(number).await?;
        require(!answer.is_refusal(), format!("{answer}, for message {number}"))
    }

    /// Sends a message that the endpoint may take, drop, refuse or hold open.
    pub(super) async fn send_regardless(&mut self, number: u64) {
        let _ = self.send(number).await;
    }

    /// Sends a test message with AckRequested.
    pub(super) async fn send(&mut self, number: u64) -> Verdict<Answer> {
        let new = || (new_urn(), self.wire.next_payload());
        let (message_id, body) = self.sequence.sent.entry(number).or_insert_with(new).clone();
        let headers = self.sequence_header(number, "") + &self.ack_requested();
        self.post(&self.wire.action.clone(), message_id, &headers, &body).await
    }

    /// Sends a message that should be refused, and so does not count towards `LastMsgNumber`.
    pub(super) async fn send_surplus(&mut self, number: u64) -> Verdict<Answer> {
        let answer = self.send(number).await;
        self.sequence.sent.remove(&number);
        answer
    }

    /// Sends a test message that is in no sequence.
    pub(super) async fn send_plain(&mut self) -> Verdict<Answer> {
        let body = self.wire.next_payload();
        self.post(&self.wire.action.clone(), new_urn(), "", &body).await
    }

    /// Sends AckRequested on its own.
    pub(super) async fn request_ack(&mut self) -> Verdict<Answer> {
        self.post(&self.action("AckRequested"), new_urn(), &self.ack_requested(), "").await
    }

    /// Sends WS-RM 1.0's empty last message.
    pub(super) async fn send_last(&mut self) -> Verdict<Answer> {
        let number = self.highest().saturating_add(1);
        self.sequence.is_closed = true;
        let headers = self.sequence_header(number, "<wsrm:LastMessage/>") + &self.ack_requested();
        self.post(&self.action("LastMessage"), new_urn(), &headers, "").await
    }

    /// Counts `number` as sent, as if it had been lost on the way.
    pub(super) fn lose(&mut self, number: u64) {
        self.sequence.sent.insert(number, (new_urn(), self.wire.next_payload()));
    }

    pub(super) async fn close(&mut self) -> Verdict<Answer> {
        self.sequence.is_closed = true;
        self.request("CloseSequence", &self.ending()).await
    }

    pub(super) async fn terminate(&mut self) -> Verdict<Answer> {
        self.sequence.is_open = false;
        self.request("TerminateSequence", &self.ending()).await
    }

    /// Ends the sequence in the usual way. Some stacks acknowledge nothing before this.
    pub(super) async fn end(&mut self) -> Verdict {
        let mut closing = Ok(());
        if !self.sequence.is_closed {
            closing = match self.version {
                RmVersion::V11 => self.close().await.map(drop),
                RmVersion::V10 if self.gaps().is_empty() => self.send_last().await.map(drop),
                // A last message would only wait behind the gap.
                RmVersion::V10 => Ok(()),
            };
        }
        closing.and(self.terminate().await.map(drop))
    }

    /// Fails unless 1 to `count` are acknowledged by the time that the sequence has ended.
    pub(super) async fn expect_acknowledged(&mut self, count: u64) -> Verdict {
        let missing = |source: &Self| (1..=count).find(|&number| !source.is_acknowledged(number));
        for pause in PATIENCE {
            if missing(self).is_none() {
                return Ok(());
            }
            self.wire.wait(pause).await;
            let answer = self.request_ack().await?;
            if answer.is_refusal() || self.ack_in(&answer).is_none() {
                break;
            }
        }
        self.end().await?;
        missing(self).map_or(Ok(()), |number| fail(format!("no acknowledgement of {number}")))
    }

    pub(super) fn identifier(&self) -> &str {
        &self.sequence.identifier
    }

    /// Every acknowledgement for the sequence so far, oldest first.
    pub(super) fn acks(&self) -> &[Ack] {
        &self.sequence.acks
    }

    pub(super) fn is_acknowledged(&self, number: u64) -> bool {
        self.acks().iter().any(|ack| ack.covers(number))
    }

    pub(super) fn ack_in(&self, answer: &Answer) -> Option<Ack> {
        self.acks_in(answer).into_iter().next()
    }

    fn acks_in(&self, answer: &Answer) -> Vec<Ack> {
        let headers = answer.headers(self.version.namespace(), "SequenceAcknowledgement");
        headers.filter(|&header| self.is_named_in(header)).map(Ack::read).collect()
    }

    /// Whether the `Identifier` child of `parent` names the sequence.
    pub(super) fn is_named_in(&self, parent: Element<'_>) -> bool {
        identifier_in(parent).is_some_and(|identifier| identifier == self.identifier())
    }

    /// The CreateSequenceResponse, if it names a sequence.
    pub(super) fn created<'a>(&self, answer: &'a Answer) -> Option<Element<'a>> {
        self.body(answer, "CreateSequenceResponse").filter(|&body| identifier_in(body).is_some())
    }

    pub(super) fn body<'a>(&self, answer: &'a Answer, name: &str) -> Option<Element<'a>> {
        answer.payload().filter(|payload| payload.is(self.version.namespace(), name))
    }

    /// Whether the answer is the WS-RM fault `name`, in the shape of either version of SOAP.
    pub(super) fn is_fault(&self, answer: &Answer, name: &str) -> bool {
        let name = QName::new(self.version.namespace(), name);
        answer.fault().is_some_and(|fault| fault.subcodes().contains(&name))
            || self.sequence_fault_code(answer) == Some(name)
    }

    /// The code in SOAP 1.1's `SequenceFault` header.
    pub(super) fn sequence_fault_code(&self, answer: &Answer) -> Option<QName> {
        let header = answer.headers(self.version.namespace(), "SequenceFault").next()?;
        let code = header.child("FaultCode")?;
        code.resolve(&code.text())
    }

    pub(super) fn addressing_header(&self, answer: &Answer, name: &str) -> Option<String> {
        answer.headers(self.addressing.namespace(), name).next().map(|header| header.text().into())
    }

    pub(super) fn action(&self, name: &str) -> String {
        format!("{}/{name}", self.version.namespace())
    }

    async fn request(&mut self, name: &str, content: &str) -> Verdict<Answer> {
        let body = self.style.prefixed(&self.extensible(name, content));
        self.post(&self.action(name), new_urn(), "", &body).await
    }

    async fn post(
        &mut self,
        action: &str,
        message_id: String,
        headers: &str,
        body: &str,
    ) -> Verdict<Answer> {
        let headers = self.style.prefixed(&format!(
            "<wsa:Action>{}</wsa:Action>\n<wsa:MessageID>{message_id}</wsa:MessageID>\n\
             <wsa:To>{}</wsa:To>\n<wsa:ReplyTo>{}</wsa:ReplyTo>{headers}{}",
            Escaped(action),
            Escaped(&self.wire.address),
            self.anonymous(),
            self.ack_of_replies(),
        )) + &take(&mut self.extra_header);
        let declarations = self.style.prefixed(&format!(
            r#" xmlns:wsa="{}" xmlns:wsrm="{}""#,
            self.addressing.namespace(),
            self.version.namespace(),
        ));
        self.message_id = message_id;
        let message = Message { action, declarations: &declarations, headers: &headers, body };
        let answer = self.wire.post(message).await?;

        let acks = self.acks_in(&answer);
        self.sequence.acks.extend(acks);
        let replies = answer
            .headers(self.version.namespace(), "Sequence")
            .filter(|&header| identifier_in(header) == self.sequence.offered)
            .filter_map(|header| header.child("MessageNumber")?.text().parse::<u64>().ok());
        self.sequence.replies.extend(replies);
        Ok(answer)
    }

    fn sequence_header(&self, number: u64, last: &str) -> String {
        format!(
            "\n<wsrm:Sequence s:mustUnderstand=\"1\">{}{}{last}{}</wsrm:Sequence>",
            self.identifier_element(),
            element("MessageNumber", &self.style.value(number)),
            self.style.extension(),
        )
    }

    fn ack_requested(&self) -> String {
        format!("\n{}", self.extensible("AckRequested", &self.identifier_element()))
    }

    /// An endpoint that replies in the offered sequence stalls unless it gets this.
    fn ack_of_replies(&self) -> String {
        let upper = (1..).take_while(|number| self.sequence.replies.contains(number)).last();
        let (Some(offered), Some(upper)) = (&self.sequence.offered, upper) else {
            return String::new();
        };
        let range = format!(r#"<wsrm:AcknowledgementRange Lower="1" Upper="{upper}"/>"#);
        element("SequenceAcknowledgement", &(element("Identifier", offered) + &range))
    }

    /// The content of CloseSequence and TerminateSequence.
    fn ending(&self) -> String {
        match (self.version, self.highest()) {
            (RmVersion::V10, _) | (_, 0) => self.identifier_element(),
            (_, last) => self.identifier_element() + &element("LastMsgNumber", &last.to_string()),
        }
    }

    fn identifier_element(&self) -> String {
        element("Identifier", &self.style.value(Escaped(self.identifier())))
    }

    fn extensible(&self, name: &str, content: &str) -> String {
        element(name, &[content, self.style.extension()].concat())
    }

    fn anonymous(&self) -> String {
        format!("<wsa:Address>{}</wsa:Address>", self.addressing.anonymous())
    }

    fn highest(&self) -> u64 {
        self.sequence.sent.last_key_value().map_or(0, |(&number, _)| number)
    }

    fn gaps(&self) -> Vec<u64> {
        (1..self.highest()).filter(|number| !self.sequence.sent.contains_key(number)).collect()
    }
}

impl Driver for Source<'_> {
    fn take_transcript(&mut self) -> Vec<Exchange> {
        take(&mut self.wire.transcript)
    }

    async fn tidy(&mut self) {
        self.style = Style::Plain;
        if !self.sequence.is_open {
            return;
        }
        // Filling a gap frees whatever the endpoint holds behind it.
        for number in self.gaps() {
            self.send_regardless(number).await;
        }
        let _ = self.end().await;
    }
}

#[derive(Clone, Copy)]
pub(super) enum Addressing {
    W3c,
    August2004,
}

impl Addressing {
    pub(super) fn namespace(self) -> &'static str {
        match self {
            Self::W3c => "http://www.w3.org/2005/08/addressing",
            Self::August2004 => "http://schemas.xmlsoap.org/ws/2004/08/addressing",
        }
    }

    fn anonymous(self) -> &'static str {
        match self {
            Self::W3c => "http://www.w3.org/2005/08/addressing/anonymous",
            Self::August2004 => "http://schemas.xmlsoap.org/ws/2004/08/addressing/role/anonymous",
        }
    }
}

fn element(name: &str, content: &str) -> String {
    format!("<wsrm:{name}>{content}</wsrm:{name}>")
}

fn identifier_in(parent: Element<'_>) -> Option<String> {
    Some(parent.child("Identifier")?.text().into_owned()).filter(|text| !text.is_empty())
}
