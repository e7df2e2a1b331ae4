//! A sender that sends whatever a rule tells it to, and notes what comes back.

use std::collections::BTreeMap;
use std::mem::take;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};
use uuid::Uuid;

use super::NAMESPACE;
use super::reply::Reply;
use crate::rule::{Driver, Verdict, fail, not_applicable};
use crate::style::Style;
use crate::wire::{Answer, Exchange, Message, PATIENCE, Wire};

pub(super) struct Sender<'t> {
    pub(super) wire: Wire<'t>,
    /// The pattern that the endpoint is known to take.
    pub(super) pattern: Pattern,
    pub(super) style: Style,
    pub(super) group: Group,
}

/// The group of the rule being tried.
pub(super) struct Group {
    pub(super) id: String,
    pub(super) is_ordered: bool,
    /// The number of the message that says `last`.
    pub(super) last: u64,
    /// The ExpiryTime of every message.
    pub(super) expiry: String,
    /// A pattern to use instead of the sender's.
    pub(super) pattern: Option<Pattern>,
    pub(super) replies: Vec<Reply>,
    /// The body of each message, so that a resend is the same message.
    sent: BTreeMap<Option<u64>, String>,
}

impl Group {
    fn new() -> Self {
        Self {
            id: format!("mid:{}@conform.invalid", Uuid::new_v4()),
            is_ordered: false,
            last: 0,
            expiry: date_time(SystemTime::now() + LIFETIME),
            pattern: None,
            replies: Vec::new(),
            sent: BTreeMap::new(),
        }
    }

    pub(super) fn is_acknowledged(&self, number: Option<u64>) -> bool {
        self.replies.iter().any(|reply| reply.fault.is_none() && reply.covers(number))
    }

    /// Ends the rule if the endpoint lacks a feature, which is its right.
    pub(super) fn require_support(&self) -> Verdict {
        if self.replies.iter().any(|reply| reply.is_fault("FeatureNotSupported")) {
            return not_applicable("the endpoint answers FeatureNotSupported");
        }
        Ok(())
    }
}

impl<'t> Sender<'t> {
    pub(super) fn new(wire: Wire<'t>) -> Self {
        Self { wire, pattern: Pattern::Response, style: Style::Plain, group: Group::new() }
    }

    /// Sends a message, and fails unless it is acknowledged.
    pub(super) async fn deliver(&mut self, number: Option<u64>) -> Verdict {
        let mut answer = self.send(number).await?;
        for pause in PATIENCE {
            let faults = self.group.replies.iter().filter(|reply| reply.fault.is_some());
            let may_retry = faults
                .filter(|reply| reply.covers(number))
                .map(|reply| reply.is_fault("MessageProcessingFailure"))
                .next_back();
            // Only a sign of the protocol earns patience, or a plain service would get every copy.
            let is_pending = match self.group_pattern() {
                Pattern::Poll => !answer.is_refusal(),
                Pattern::Response => !self.group.replies.is_empty(),
            };
            if self.group.is_acknowledged(number) || !may_retry.unwrap_or(is_pending) {
                break;
            }
            self.wire.wait(pause).await;
            answer = match (self.group_pattern(), may_retry) {
                (Pattern::Poll, None) => self.poll().await?,
                _ => self.send_and_ask(number).await?,
            };
        }
        if self.group.is_acknowledged(number) {
            return Ok(());
        }
        let message = number.map_or("the message".into(), |number| format!("message {number}"));
        fail(format!("{answer}, and no acknowledgement of {message}"))
    }

    /// Like [`deliver`](Self::deliver), for a message that needs an optional feature.
    pub(super) async fn deliver_if_supported(&mut self, number: u64) -> Verdict {
        let verdict = self.deliver(Some(number)).await;
        self.group.require_support().and(verdict)
    }

    /// Sends a message, and polls if that is the way to learn its fate.
    pub(super) async fn send_and_ask(&mut self, number: Option<u64>) -> Verdict<Answer> {
        let answer = self.send(number).await?;
        self.ask().await?;
        Ok(answer)
    }

    /// Polls, if the group's pattern calls for it.
    pub(super) async fn ask(&mut self) -> Verdict {
        if self.group_pattern() == Pattern::Poll {
            self.poll().await?;
        }
        Ok(())
    }

    pub(super) async fn send(&mut self, number: Option<u64>) -> Verdict<Answer> {
        self.send_with_headers(number, &self.request_header(number)).await
    }

    /// Sends a test message under headers that a rule has altered.
    pub(super) async fn send_with_headers(
        &mut self,
        number: Option<u64>,
        headers: &str,
    ) -> Verdict<Answer> {
        let body =
            self.group.sent.entry(number).or_insert_with(|| self.wire.next_payload()).clone();
        self.post(&self.wire.action.clone(), headers, &body).await
    }

    pub(super) fn request_header(&self, number: Option<u64>) -> String {
        let Group { id, is_ordered, last, expiry, .. } = &self.group;
        // The timer ends the group even if the last message is refused.
        let sequence_number = number.map_or(String::new(), |number| {
            let last = if number == *last { r#" last="true""# } else { "" };
            format!(r#"<wsr:SequenceNum number="{number}"{last} groupMaxIdleDuration="PT10M"/>"#)
        });
        format!(
            "<wsr:Request s:mustUnderstand=\"1\">{}\n\
             <wsr:MessageId groupId=\"{id}\">{sequence_number}</wsr:MessageId>\n\
             <wsr:ExpiryTime>{expiry}</wsr:ExpiryTime>\n\
             <wsr:ReplyPattern><wsr:Value>{}</wsr:Value></wsr:ReplyPattern>\n\
             <wsr:AckRequested/><wsr:DuplicateElimination/>{}\n</wsr:Request>",
            self.style.extension(),
            self.group_pattern().name(),
            if *is_ordered { "<wsr:MessageOrder/>" } else { "" },
        )
    }

    /// Polls synchronously for every number up to the highest sent.
    pub(super) async fn poll(&mut self) -> Verdict<Answer> {
        let highest = self.group.sent.keys().next_back().copied().flatten();
        self.poll_for(highest.map(|highest| (0, highest))).await
    }

    pub(super) async fn poll_for(&mut self, range: Option<(u64, u64)>) -> Verdict<Answer> {
        let range = range.map_or(String::new(), |(from, to)| {
            format!(r#"<wsr:SequenceNumRange from="{from}" to="{to}"/>"#)
        });
        let id = &self.group.id;
        let content =
            format!(r#"<wsr:RefToMessageIds groupId="{id}">{range}</wsr:RefToMessageIds>"#);
        self.poll_with(&content).await
    }

    pub(super) async fn poll_with(&mut self, content: &str) -> Verdict<Answer> {
        let header =
            format!(r#"<wsr:PollRequest s:mustUnderstand="1">{content}</wsr:PollRequest>"#);
        self.post("", &header, "").await
    }

    async fn post(&mut self, action: &str, headers: &str, body: &str) -> Verdict<Answer> {
        let declarations = &self.style.prefixed(&format!(r#" xmlns:wsr="{NAMESPACE}""#));
        let headers = &self.style.prefixed(headers);
        let answer = self.wire.post(Message { action, declarations, headers, body }).await?;
        self.group.replies.extend(Reply::read_all(&answer, &self.group.id));
        Ok(answer)
    }

    fn group_pattern(&self) -> Pattern {
        self.group.pattern.unwrap_or(self.pattern)
    }
}

impl Driver for Sender<'_> {
    fn take_transcript(&mut self) -> Vec<Exchange> {
        take(&mut self.wire.transcript)
    }

    /// A group ends when its last message and all before it have arrived.
    async fn tidy(&mut self) {
        self.style = Style::Plain;
        if self.group.sent.keys().any(Option::is_some) {
            for number in (0..=self.group.last).map(Some) {
                if !self.group.sent.contains_key(&number) {
                    let _ = self.send(number).await;
                }
            }
        }
        self.group = Group::new();
    }
}

/// The reply patterns that need no address of ours.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pattern {
    Response,
    Poll,
}

impl Pattern {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Response => "Response",
            Self::Poll => "Poll",
        }
    }
}

fn date_time(time: SystemTime) -> String {
    DateTime::<Utc>::from(time).to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Allows for clocks that differ, without making the endpoint keep records for long.
const LIFETIME: Duration = Duration::from_secs(30 * 60);
