//! Stories of a sender, on a virtual clock.

use std::iter::from_fn;
use std::time::Duration;

use soapbridge_common::{Ending, Entropy, Event, Timestamp};
use wsreliability::Transmit::{Message, Poll};
use wsreliability::{FaultKind, Guarantees, Reply, ReplyPattern, Sender, SenderConfig, Transmit};

struct Story {
    sender: Sender,
    now: Timestamp,
}

impl Story {
    /// A sender whose message 0 is through, which has fixed the group at the receiver.
    fn established(configure: impl FnOnce(&mut SenderConfig)) -> Self {
        let mut config = SenderConfig::default();
        configure(&mut config);
        let sender = Sender::new(config, None, Entropy::seeded(1));
        let mut story = Self { sender, now: Timestamp::default() };
        assert_eq!(story.add(1), [Message(0)]);
        story.answer(0, None);
        assert_eq!(story.events(), [Event::Delivered(0)]);
        story
    }

    fn at_most_once() -> Self {
        let guarantees = Guarantees { delivery: false, no_duplicates: true, order: false };
        Self::established(|config| config.guarantees = guarantees)
    }

    /// Adds one-way messages, and returns what is sent.
    fn add(&mut self, count: usize) -> Vec<Transmit> {
        assert!(self.sender.room() >= count);
        for _ in 0..count {
            self.sender.assign(Timestamp::MAX, false, false);
        }
        self.sends()
    }

    fn sends(&mut self) -> Vec<Transmit> {
        from_fn(|| self.sender.poll_transmit(self.now)).collect()
    }

    fn events(&mut self) -> Vec<Event> {
        from_fn(|| self.sender.poll_event()).collect()
    }

    /// Moves the clock to the next deadline, and returns what is sent then.
    fn wait(&mut self) -> Vec<Transmit> {
        self.now = self.now.max(self.sender.poll_timeout().unwrap());
        self.sends()
    }

    fn reply(&mut self, number: u64, fault: Option<FaultKind>) {
        let reply = Reply::new(self.sender.group_id(), Some(number..=number), fault);
        self.sender.handle_reply(&reply, None, self.now);
    }

    fn answer(&mut self, number: u64, fault: Option<FaultKind>) {
        self.reply(number, fault);
        self.sender.handle_answer(Message(number), self.now);
    }
}

#[test]
fn only_the_lost_message_is_sent_again() {
    let mut story = Story::established(|_| {});
    assert_eq!(story.add(2), [Message(1), Message(2)]);
    story.answer(1, None);
    assert_eq!((story.events(), story.sends()), (vec![Event::Delivered(1)], vec![]));
    assert_eq!(story.wait(), [Message(2)]);
}

#[test]
fn a_full_window_opens_as_its_oldest_message_is_acknowledged() {
    let mut story = Story::established(|config| config.window = 2);
    story.add(2);
    story.answer(2, None);
    assert_eq!((story.events(), story.sender.room()), (vec![Event::Delivered(2)], 0));
    story.answer(1, None);
    assert_eq!((story.events(), story.sender.room()), (vec![Event::Delivered(1)], 2));
}

#[test]
fn a_poll_asks_about_what_is_open() {
    let mut story = Story::established(|config| config.pattern = ReplyPattern::Poll);
    story.add(1);
    story.sender.handle_answer(Message(1), story.now);
    assert_eq!(story.sends(), [Poll]);
    assert!(story.sender.poll_request().references[0].numbers.iter().eq([1]));
    story.reply(1, None);
    assert_eq!(story.events(), [Event::Delivered(1)]);
}

#[test]
fn a_passing_fault_brings_a_later_resend() {
    let mut story = Story::established(|_| {});
    story.add(1);
    story.answer(1, Some(FaultKind::MessageProcessingFailure));
    assert_eq!((story.events(), story.sends()), (vec![], vec![]));
    assert_eq!(story.wait(), [Message(1)]);
}

#[test]
fn a_lasting_fault_fails_its_message_and_leaves_later_ones_for_a_new_group() {
    let mut story = Story::established(|_| {});
    story.add(2);
    story.answer(1, Some(FaultKind::PermanentProcessingFailure));
    story.answer(2, Some(FaultKind::GroupAborted));
    assert!(matches!(story.events()[..], [Event::Failed(1, _), Event::Ended(_)]));
}

#[test]
fn finishing_marks_an_unsent_message_as_the_last() {
    let mut story = Story::established(|_| {});
    story.sender.assign(Timestamp::MAX, false, false);
    story.sender.finish();
    assert_eq!(story.sends(), [Message(1)]);
    assert!(story.sender.request(1, Timestamp::MAX).sequence.unwrap().is_last);
    story.answer(1, None);
    assert_eq!(story.events(), [Event::Delivered(1), Event::Ended(Ending::default())]);
}

#[test]
fn at_most_once_a_message_that_hangs_is_not_sent_again() {
    let mut story = Story::at_most_once();
    assert_eq!(story.add(1), [Message(1)]);
    story.now = story.now + Duration::from_secs(60);
    assert_eq!((story.sends(), story.sender.poll_timeout()), (vec![], None));
    story.sender.handle_failure(Message(1), story.now);
    assert!(matches!(story.events()[..], [Event::Failed(1, _)]));
}

#[test]
fn at_most_once_a_request_is_not_repeated_for_its_reply() {
    let mut story = Story::at_most_once();
    story.sender.assign(Timestamp::MAX, false, true);
    assert_eq!(story.sends(), [Message(1)]);
    story.answer(1, None);
    assert_eq!((story.events(), story.sender.poll_timeout()), (vec![Event::Delivered(1)], None));
}

#[test]
fn at_most_once_a_passing_fault_is_a_failure() {
    let mut story = Story::at_most_once();
    story.add(1);
    story.answer(1, Some(FaultKind::MessageProcessingFailure));
    assert!(matches!(story.events()[..], [Event::Failed(1, _)]));
}
