use std::time::Duration;

use serde::{Deserialize, Serialize};
use soapbridge_common::{RangeSet, Timestamp};

use crate::headers::MOST_RANGES;
use crate::{
    Acknowledgement, Fault, FaultKind, IncompleteSequenceBehavior, ROLLOVER, Sequence, Version,
};

/// The receiving side of one sequence.
///
/// The driver stores each [`Receipt::Accepted`] message with this state in one atomic write, and
/// sends an [`acknowledgement`](Self::acknowledgement) only once that write is on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Destination {
    id: String,
    version: Version,
    policy: Policy,
    expires: Option<Timestamp>,
    received: RangeSet,
    /// Received, but not to be acknowledged yet.
    withheld: RangeSet,
    /// Where order counts: every number up to this was released or skipped.
    released: u64,
    last: Option<u64>,
    /// The last number belongs to WS-RM 1.0's empty `LastMessage`, which is not delivered.
    last_is_empty: bool,
    is_closed: bool,
    /// Where nothing is held back: accepted since the last release.
    #[serde(skip)]
    ready: u64,
    #[serde(skip)]
    last_activity: Timestamp,
}

impl Destination {
    /// Starts the sequence `id`, which lives for `lifetime` if that is set.
    pub fn new(
        id: String,
        version: Version,
        policy: Policy,
        lifetime: Option<Duration>,
        now: Timestamp,
    ) -> Self {
        Self {
            id,
            version,
            policy,
            expires: lifetime.map(|lifetime| now + lifetime),
            received: RangeSet::new(),
            withheld: RangeSet::new(),
            released: 0,
            last: None,
            last_is_empty: false,
            is_closed: false,
            ready: 0,
            last_activity: now,
        }
    }

    /// Takes a message. Call [`poll_release`](Self::poll_release) afterwards.
    ///
    /// A fault other than `SequenceClosed` and WS-RM 1.1's rollover is the end of the sequence.
    pub fn handle_message(&mut self, header: &Sequence) -> Result<Receipt, Fault> {
        let is_last = header.is_last && self.version == Version::V1_0;
        let receipt = self.check(header.number, is_last)?;
        if let Receipt::Accepted { .. } = receipt {
            self.record(header.number, is_last);
            if !self.holds_back() {
                self.ready += 1;
                self.released = self.released.max(header.number);
            }
        }
        Ok(receipt)
    }

    /// Takes WS-RM 1.0's empty `LastMessage`. Call [`poll_release`](Self::poll_release) afterwards.
    pub fn handle_last_message(&mut self, header: &Sequence) -> Result<(), Fault> {
        // Whatever the version, it must be the last: any other number has a place in the queue.
        if let Receipt::Accepted { .. } = self.check(header.number, true)? {
            self.record(header.number, true);
            self.last_is_empty = true;
        }
        Ok(())
    }

    fn check(&self, number: u64, is_last: bool) -> Result<Receipt, Fault> {
        let fault = |kind, reason: String| Err(Fault::about(&self.id, kind, reason));
        if number == 0 {
            return fault(FaultKind::SequenceTerminated, "numbers count from 1".into());
        }
        if number >= ROLLOVER {
            let reason = format!("numbers end at {}; go on in a new sequence", ROLLOVER - 1);
            return fault(FaultKind::MessageNumberRollover, reason);
        }
        if self.received.contains(number) {
            return Ok(Receipt::Duplicate);
        }
        if self.is_closed {
            return fault(FaultKind::SequenceClosed, "the sequence takes no new messages".into());
        }
        let last = self.last.into_iter().chain(is_last.then_some(number)).min();
        if let Some(last) = last.filter(|&last| number.max(self.highest()) > last) {
            let reason = format!("message {last} is marked as the last, but a later one was sent");
            return fault(FaultKind::LastMessageNumberExceeded, reason);
        }

        let touches = self.received.contains(number - 1) || self.received.contains(number + 1);
        let fills_first_gap = number == self.received.next_missing(1);
        if !touches && !fills_first_gap && self.received.range_count() >= MOST_RANGES - 1 {
            return Ok(Receipt::NoRoom);
        }
        if !self.holds_back() {
            let is_late = self.policy.in_order && number < self.released;
            return Ok(if is_late { Receipt::Late } else { Receipt::Accepted { ahead: 0 } });
        }
        if number - self.received.next_missing(1) > self.policy.most_held {
            return Ok(Receipt::NoRoom);
        }
        Ok(Receipt::Accepted { ahead: number - self.released - 1 })
    }

    fn record(&mut self, number: u64, is_last: bool) {
        self.received.insert(number);
        self.last = self.last.or(is_last.then_some(number));
    }

    /// Takes a `CloseSequence`. Call [`poll_release`](Self::poll_release) afterwards.
    pub fn handle_close(&mut self, last: Option<u64>) {
        self.is_closed = true;
        self.last = self.last.or(last).max(self.received.last());
    }

    /// How many more of the accepted messages may now be delivered, in the order of their places.
    pub fn poll_release(&mut self) -> u64 {
        if !self.holds_back() {
            return std::mem::take(&mut self.ready);
        }
        if self.is_all_or_nothing() && !self.is_complete() {
            return 0;
        }
        let mut through = self.received.next_missing(1) - 1;
        if self.last_is_empty && Some(through) == self.last {
            through -= 1;
        }
        let count = through.saturating_sub(self.released);
        self.released += count;
        count
    }

    /// Leaves `number` out of acknowledgements until it is [confirmed](Self::confirm).
    pub fn withhold(&mut self, number: u64) {
        self.withheld.insert(number);
    }

    /// Lets `number` be acknowledged.
    pub fn confirm(&mut self, number: u64) {
        self.withheld.remove(number);
    }

    /// Whether acknowledgements cover `number`.
    pub fn acknowledges(&self, number: u64) -> bool {
        self.received.contains(number) && !self.withheld.contains(number)
    }

    /// Whether `number` was received and is not waiting behind a gap.
    pub fn has_released(&self, number: u64) -> bool {
        self.received.contains(number) && (!self.holds_back() || number <= self.released)
    }

    /// Whether `number` was received.
    pub fn has_received(&self, number: u64) -> bool {
        self.received.contains(number)
    }

    /// The cumulative acknowledgement.
    pub fn acknowledgement(&self) -> Acknowledgement {
        let ranges = self.received.without(&self.withheld);
        let mut acknowledgement = Acknowledgement::new(&self.id, ranges);
        acknowledgement.is_final = self.is_closed;
        acknowledgement
    }

    /// The numbers that were received.
    pub fn received(&self) -> &RangeSet {
        &self.received
    }

    /// Notes that the source is alive. After a restart, call this so that downtime does not count.
    pub fn handle_activity(&mut self, now: Timestamp) {
        self.last_activity = now;
    }

    /// When the sequence ends by itself, given how long it may be `inactive`.
    pub fn poll_timeout(&self, inactive: Duration) -> Timestamp {
        // CXF closes its sequences, but never terminates them.
        let is_over = self.is_closed && self.is_complete() && self.withheld.is_empty();
        let inactive = if is_over { inactive.min(Duration::from_secs(600)) } else { inactive };
        (self.last_activity + inactive).min(self.expires.unwrap_or(Timestamp::MAX))
    }

    /// Whether the last number is known and all up to it have arrived.
    pub fn is_complete(&self) -> bool {
        match self.last {
            Some(last) => self.received.next_missing(1) > last,
            None => self.is_closed,
        }
    }

    /// Whether `CloseSequence` was received.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The sequence's identifier.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The version that the sequence was created in.
    pub fn version(&self) -> Version {
        self.version
    }

    /// When its lifetime ends.
    pub fn expires(&self) -> Option<Timestamp> {
        self.expires
    }

    /// The policy that it was created with.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    fn highest(&self) -> u64 {
        self.received.last().unwrap_or(0)
    }

    fn holds_back(&self) -> bool {
        self.is_all_or_nothing() || (self.policy.in_order && !self.policy.skips_gaps)
    }

    fn is_all_or_nothing(&self) -> bool {
        self.policy.incomplete == IncompleteSequenceBehavior::DiscardEntireSequence
    }
}

/// The assurances that a destination gives. It never delivers a duplicate, which satisfies
/// AtLeastOnce, AtMostOnce and ExactlyOnce alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// InOrder. On by default.
    pub in_order: bool,
    /// AtMostOnce: to keep order, drop a late message instead of holding back early ones.
    pub skips_gaps: bool,
    /// What happens to held messages when the sequence ends with a gap.
    pub incomplete: IncompleteSequenceBehavior,
    /// How far past a gap a message may be, to be held.
    pub most_held: u64,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            in_order: true,
            skips_gaps: false,
            incomplete: IncompleteSequenceBehavior::DiscardFollowingFirstGap,
            most_held: 4096,
        }
    }
}

/// What a destination did with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    /// It is new, and must be stored.
    Accepted {
        /// Its place among the messages not yet released, from 0, with a place for each gap.
        ahead: u64,
    },
    /// It was received before. Acknowledge it again: the source missed the last acknowledgement.
    Duplicate,
    /// It is too far ahead, or would make one gap too many. The source will send it again.
    NoRoom,
    /// A later message was delivered already, so it is dropped and never acknowledged.
    Late,
}
