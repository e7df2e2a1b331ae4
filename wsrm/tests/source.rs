//! Stories of a source, on a virtual clock.

use std::iter::from_fn;
use std::time::Duration;

use soapbridge_common::{Ending, Entropy, Event, RangeSet, Timestamp};
use wsrm::Transmit::{AckRequested, Close, LastMessage, Message, Terminate};
use wsrm::{
    Acknowledgement, Answer, Body, Channel, Created, Destination, Fault, FaultKind, Policy,
    Shutdown, Source, SourceConfig, Transmit, Version,
};

const ID: &str = "urn:sequence";

/// A source with an open sequence, and the destination at its other end.
struct Pair {
    source: Source,
    destination: Destination,
    now: Timestamp,
}

impl Pair {
    fn open(lifetime: Option<Duration>, configure: impl FnOnce(&mut SourceConfig)) -> Self {
        let (mut config, now) = (SourceConfig::default(), Timestamp::default());
        configure(&mut config);
        let mut source = Source::new(config, None, Entropy::seeded(1), now);
        assert_eq!(source.poll_transmit(now), Some(Transmit::Create(None, None)));
        let mut created = Created::new(ID);
        created.expires = lifetime;
        source.handle_body(&Body::Created(created), now);
        let destination =
            Destination::new(ID.into(), config.version, Policy::default(), lifetime, now);
        Self { source, destination, now }
    }

    /// A pair whose message 1 is through, which shows that the destination acknowledges promptly.
    fn prompt(configure: impl FnOnce(&mut SourceConfig)) -> Self {
        let mut pair = Self::open(None, configure);
        assert_eq!(pair.add(1), [Message(1)]);
        pair.arrive(1);
        assert_eq!(pair.events(), [Event::Delivered(1)]);
        pair
    }

    /// Adds one-way messages, and returns what is sent.
    fn add(&mut self, count: usize) -> Vec<Transmit> {
        assert!(self.source.room() >= count);
        for _ in 0..count {
            self.source.assign(false);
        }
        self.sends()
    }

    fn sends(&mut self) -> Vec<Transmit> {
        from_fn(|| self.source.poll_transmit(self.now)).collect()
    }

    fn events(&mut self) -> Vec<Event> {
        from_fn(|| self.source.poll_event()).collect()
    }

    /// Moves the clock to the next deadline, and returns what is sent then.
    fn wait(&mut self) -> Vec<Transmit> {
        self.now = self.now.max(self.source.poll_timeout().unwrap());
        self.sends()
    }

    fn arrive(&mut self, number: u64) {
        self.destination.handle_message(&self.source.sequence(number)).unwrap();
        self.acknowledge(&Message(number));
    }

    fn arrive_unacknowledged(&mut self, number: u64) {
        self.destination.handle_message(&self.source.sequence(number)).unwrap();
        self.source.handle_answer(&Message(number), Answer::Silent, self.now);
    }

    fn acknowledge(&mut self, transmit: &Transmit) {
        self.source.handle_acknowledgement(&self.destination.acknowledgement(), self.now).unwrap();
        self.source.handle_answer(transmit, Answer::Acknowledgement, self.now);
    }

    fn fault(&mut self, kind: FaultKind, number: u64) {
        self.source.handle_fault(&Fault::about(ID, kind, "why"), Some(&Message(number)));
        self.source.handle_failure(&Message(number), self.now);
    }

    /// Expects a close and a terminate that give `last`, and answers both.
    fn conclude(&mut self, last: u64) {
        let end = Shutdown::new(ID, Some(last));
        self.destination.handle_close(end.last);
        for request in [Close(end.clone()), Terminate(end)] {
            assert_eq!(self.sends(), std::slice::from_ref(&request));
            self.acknowledge(&request);
        }
    }
}

fn ended_well() -> Event {
    Event::Ended(Ending::default())
}

#[test]
fn a_lost_message_is_sent_again_and_holds_back_the_events_of_later_ones() {
    let mut pair = Pair::prompt(|_| {});
    assert_eq!(pair.add(2), [Message(2), Message(3)]);
    pair.arrive(3);
    assert_eq!((pair.sends(), pair.events()), (vec![], vec![]));

    assert_eq!(pair.wait(), [Message(2)]);
    pair.arrive(2);
    assert_eq!(pair.events(), [Event::Delivered(2), Event::Delivered(3)]);
}

#[test]
fn a_full_window_opens_as_its_oldest_message_is_acknowledged() {
    let mut pair = Pair::prompt(|config| config.window = 2);
    assert_eq!(pair.add(2), [Message(2), Message(3)]);
    pair.arrive(3);
    assert_eq!(pair.source.room(), 0);
    pair.arrive(2);
    assert_eq!((pair.events().len(), pair.source.room()), (2, 2));
}

#[test]
fn a_nack_hurries_its_message_and_acknowledges_no_other() {
    let mut pair = Pair::prompt(|_| {});
    pair.add(3);
    let mut nack = Acknowledgement::new(ID, RangeSet::new());
    nack.nacks.insert(3);
    pair.source.handle_acknowledgement(&nack, pair.now).unwrap();
    assert_eq!((pair.sends(), pair.events()), (vec![Message(3)], vec![]));
}

#[test]
fn a_destination_that_acknowledges_only_at_the_end_gets_one_message_at_a_time_and_then_a_close() {
    let mut pair = Pair::open(None, |_| {});
    assert_eq!(pair.add(2), [Message(1)]);
    pair.arrive_unacknowledged(1);
    assert_eq!(pair.sends(), [Message(2)]);
    pair.arrive_unacknowledged(2);

    assert_eq!(pair.wait(), [AckRequested]);
    pair.source.handle_answer(&AckRequested, Answer::Silent, pair.now);
    assert_eq!(pair.events(), []);
    pair.conclude(2);
    assert_eq!(pair.events(), [Event::Delivered(1), Event::Delivered(2), ended_well()]);
}

#[test]
fn a_forgotten_sequence_leaves_its_messages_for_a_new_one_and_counts_the_repeats() {
    let mut pair = Pair::prompt(|_| {});
    pair.add(2);
    pair.fault(FaultKind::UnknownSequence, 2);
    let [Event::Ended(ending)] = &pair.events()[..] else { panic!("only the end is due") };
    assert_eq!(ending.possible_repeats, 2);
    assert!(ending.problem.as_ref().unwrap().contains("UnknownSequence"));
    assert_eq!((pair.sends(), pair.source.poll_timeout()), (vec![], None));
}

#[test]
fn a_sequence_is_ended_before_its_lifetime_runs_out() {
    let mut pair = Pair::open(Some(Duration::from_secs(100)), |_| {});
    pair.add(1);
    pair.arrive(1);
    pair.now = pair.source.poll_timeout().unwrap();
    assert_eq!(pair.now, Timestamp::from_millis(90_000));
    pair.conclude(1);
    assert_eq!(pair.events(), [Event::Delivered(1), ended_well()]);
}

#[test]
fn a_rollover_ends_the_sequence_once_the_lower_numbers_are_through() {
    let mut pair = Pair::prompt(|_| {});
    pair.add(2);
    pair.fault(FaultKind::MessageNumberRollover, 3);
    assert_eq!((pair.source.room(), pair.sends()), (0, vec![]));
    pair.arrive(2);
    pair.conclude(3);

    let [Event::Delivered(2), Event::Ended(ending)] = &pair.events()[..] else {
        panic!("message 3 must be left for a new sequence")
    };
    assert_eq!(ending.possible_repeats, 0);
}

#[test]
fn at_most_once_a_failure_is_the_only_event_even_if_the_message_arrived() {
    let mut pair = Pair::prompt(|config| config.at_most_once = true);
    pair.add(1);
    pair.destination.handle_message(&pair.source.sequence(2)).unwrap();
    pair.source.handle_failure(&Message(2), pair.now);
    assert!(matches!(pair.events()[..], [Event::Failed(2, _)]));
    pair.conclude(2);
    assert_eq!(pair.events(), [ended_well()]);
}

#[test]
fn at_most_once_a_request_is_not_repeated_for_its_reply() {
    for channel in [Channel::Response, Channel::Callback, Channel::Poll] {
        let mut pair =
            Pair::prompt(|config| (config.at_most_once, config.channel) = (true, channel));
        pair.source.assign(true);
        assert_eq!(pair.sends(), [Message(2)]);
        pair.arrive(2);
        pair.now = pair.now + Duration::from_secs(60);
        assert!(!pair.sends().contains(&Message(2)), "{channel:?}");
        pair.source.stop_awaiting_reply(2);
        assert_eq!(pair.events(), [Event::Delivered(2)]);
    }
}

#[test]
fn an_acknowledgement_of_a_message_that_still_waits_to_be_sent_is_invalid() {
    let mut pair = Pair::open(None, |_| {});
    assert_eq!(pair.add(2), [Message(1)]);
    let both = Acknowledgement::new(ID, RangeSet::from_iter([1..=2]));
    let fault = pair.source.handle_acknowledgement(&both, pair.now).unwrap_err();
    assert_eq!((fault.kind(), pair.events()), (FaultKind::InvalidAcknowledgement, vec![]));
}

#[test]
fn the_acknowledgement_of_last_message_is_not_taken_for_the_unsent_message_of_that_number() {
    let mut pair = Pair::open(None, |config| config.version = Version::V1_0);
    assert_eq!(pair.add(2), [Message(1)]);
    pair.destination.handle_message(&pair.source.sequence(1)).unwrap();
    pair.fault(FaultKind::SequenceClosed, 1);

    assert_eq!(pair.sends(), [LastMessage(2)]);
    pair.destination.handle_last_message(&pair.source.sequence(2)).unwrap();
    pair.acknowledge(&LastMessage(2));
    assert_eq!(pair.events(), [Event::Delivered(1)]);
    assert!(matches!(pair.sends()[..], [Terminate(_)]));
}
