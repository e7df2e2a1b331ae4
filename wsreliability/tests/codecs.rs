//! Whatever is written reads back the same, and hostile text stays text.

use std::ops::RangeInclusive;
use std::time::Duration;

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use soapbridge_common::Timestamp;
use soapbridge_soap::{Envelope, Limits, Version, Writer};
use wsreliability::{
    Dialect, FaultKind, GroupTimer, Guarantees, PollRequest, Reference, Reply, ReplyPattern,
    Request, Response, SequenceNum,
};

/// Text that tries to be markup. Readers trim, so it has no white space at its ends.
fn hostile() -> impl Strategy<Value = String> {
    "[a<&\"]([<>&\"' \t\r\né\u{85}\u{2028}😀]|]]>|&amp;|<!--|<wsr:RefTo|</| \
     xmlns:wsr=\"http://docs\\.oasis-open\\.org/wsrm/2004/06/ws-reliability-1\\.1\\.xsd\")\
     {0,8}[z>']"
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![0..20u64, any::<u64>(), u64::MAX - 2..]
}

fn range() -> impl Strategy<Value = RangeInclusive<u64>> {
    (number(), number()).prop_map(|(one, other)| one.min(other)..=one.max(other))
}

fn moment() -> impl Strategy<Value = Timestamp> {
    (0..=Timestamp::MAX.as_millis()).prop_map(Timestamp::from_millis)
}

fn dialect() -> impl Strategy<Value = Dialect> {
    select(vec![Dialect::Standard, Dialect::DraftSoap11, Dialect::DraftSoap12])
}

fn version() -> impl Strategy<Value = Version> {
    select(vec![Version::Soap11, Version::Soap12])
}

fn request() -> impl Strategy<Value = Request> {
    let timer = prop_oneof![
        moment().prop_map(GroupTimer::Expiry),
        (0..1u64 << 40).prop_map(|millis| GroupTimer::MaxIdle(Duration::from_millis(millis))),
    ];
    let pattern = prop_oneof![
        Just(ReplyPattern::Response),
        Just(ReplyPattern::Poll),
        hostile().prop_map(ReplyPattern::Callback),
    ];
    let place = option::of((number(), any::<bool>(), option::of(timer)));
    (dialect(), hostile(), place, moment(), pattern, any::<[bool; 3]>()).prop_map(
        |(dialect, group_id, place, expiry, pattern, [delivery, no_duplicates, order])| {
            let mut request = Request::new(group_id, expiry);
            (request.dialect, request.pattern) = (dialect, pattern);
            request.sequence = place.map(|(number, is_last, timer)| {
                let mut sequence = SequenceNum::new(number);
                (sequence.is_last, sequence.timer) = (is_last, timer);
                sequence
            });
            request.guarantees = match order && place.is_some() {
                true => Guarantees::ALL,
                false => Guarantees { delivery, no_duplicates, order: false },
            };
            request
        },
    )
}

fn written(version: Version, write: impl FnOnce(&mut Writer<'_>)) -> Envelope {
    let mut writer = Writer::new(version, String::new());
    write(&mut writer);
    Envelope::parse(writer.into_text(), &Limits::default()).unwrap()
}

#[test]
fn a_group_that_a_poll_names_twice_is_read_once() {
    let reference = |id, numbers: &[u64]| {
        Reference::new(id, numbers.iter().map(|&number| number..=number).collect())
    };
    let mut poll = PollRequest::new(Dialect::Standard, reference("b", &[1]), None);
    poll.references.extend([reference("a", &[]), reference("b", &[3]), reference("a", &[7])]);
    let read = PollRequest::read(&written(Version::Soap11, |writer| poll.write(writer)));
    assert_eq!(read.unwrap().unwrap().references, [reference("b", &[1, 3]), reference("a", &[])]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn requests_read_back(version in version(), request in request()) {
        let envelope = written(version, |writer| request.write(writer));
        prop_assert_eq!(Request::read(&envelope), Ok(Some(request)));
    }

    #[test]
    fn responses_read_back(
        version in version(),
        dialect in dialect(),
        groups in prop::array::uniform2(hostile()),
        entries in vec(
            (0..2usize, option::of(range()), option::of(select(FaultKind::ALL.to_vec()))),
            1..6,
        ),
    ) {
        let replies = (entries.into_iter())
            .map(|(group, numbers, fault)| Reply::new(&groups[group], numbers, fault));
        let response = Response::new(dialect, replies.collect());
        let envelope = written(version, |writer| response.write(writer));
        prop_assert_eq!(Response::read(&envelope), Some(response));
    }

    #[test]
    fn polls_read_back(
        version in version(),
        dialect in dialect(),
        groups in btree_map(hostile(), vec(range(), 0..4), 1..4),
        reply_to in option::of(hostile()),
    ) {
        let mut references =
            groups.into_iter().map(|(id, ranges)| Reference::new(id, ranges.into_iter().collect()));
        let mut poll = PollRequest::new(dialect, references.next().unwrap(), reply_to);
        poll.references.extend(references);
        let envelope = written(version, |writer| poll.write(writer));
        prop_assert_eq!(PollRequest::read(&envelope), Ok(Some(poll)));
    }

    #[test]
    fn a_fault_names_its_message_and_keeps_its_reason(
        version in version(),
        request in request(),
        kind in select(FaultKind::ALL.to_vec()),
        reason in hostile(),
    ) {
        let fault = request.fault(kind, &reason);
        let mut writer = Writer::owning(fault.to_soap().to_content(version));
        fault.to_response().unwrap().write(&mut writer);
        let envelope = Envelope::parse(writer.into_text(), &Limits::default()).unwrap();

        prop_assert!(envelope.fault().unwrap().reason().ends_with(&reason));
        let numbers = request.sequence.map(|sequence| sequence.number..=sequence.number);
        let reply = Reply::new(request.group_id, numbers, Some(kind));
        let expected = Response::new(request.dialect, vec![reply]);
        prop_assert_eq!(Response::read(&envelope), Some(expected));
    }
}
