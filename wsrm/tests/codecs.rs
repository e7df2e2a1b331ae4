//! Whatever is written reads back the same, and hostile text stays text.

use std::time::Duration;

use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use soapbridge_common::RangeSet;
use soapbridge_soap::addressing::{self, EndpointReference};
use soapbridge_soap::{self as soap, Envelope, Limits, Writer};
use wsrm::IncompleteSequenceBehavior::{
    DiscardEntireSequence, DiscardFollowingFirstGap, NoDiscard,
};
use wsrm::make_connection::{self, Selection};
use wsrm::{
    Acknowledgement, Body, Create, Created, Fault, FaultKind, Headers, ROLLOVER, Sequence,
    Shutdown, Version,
};

const BEHAVIORS: [wsrm::IncompleteSequenceBehavior; 3] =
    [DiscardEntireSequence, DiscardFollowingFirstGap, NoDiscard];

/// Text that tries to be markup. Readers trim, so it has no white space at its ends.
fn hostile() -> impl Strategy<Value = String> {
    "[a<&\"]([<>&\"' \t\r\né\u{85}\u{2028}😀]|]]>|&amp;|<!--|</wsrm:Identifier>|\
     xmlns:wsrm=\"http://docs\\.oasis-open\\.org/ws-rx/wsrm/200702\"){0,8}[z>']"
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![1..20u64, ROLLOVER - 2..ROLLOVER + 2, u64::MAX - 2..]
}

fn versions() -> impl Strategy<Value = (Version, soap::Version)> {
    (
        select(vec![Version::V1_0, Version::V1_1]),
        select(vec![soap::Version::Soap11, soap::Version::Soap12]),
    )
}

fn lifetime() -> impl Strategy<Value = Option<Duration>> {
    option::of((1..1u64 << 40).prop_map(Duration::from_millis))
}

fn reread(writer: Writer<'_>) -> Envelope {
    Envelope::parse(writer.into_text(), &Limits::default()).unwrap()
}

fn reread_body(body: &Body, (version, soap): (Version, soap::Version)) -> Body {
    let xml = body.to_xml(version, addressing::Version::V2004);
    let (read_version, read) = Body::read(&reread(Writer::new(soap, xml))).unwrap().unwrap();
    assert_eq!(read_version, version);
    read
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn headers_read_back(
        (version, soap) in versions(),
        ids in prop::array::uniform4(hostile()),
        number in number(),
        ranges in prop::collection::vec((number(), number()), 0..5),
        nacks in prop::collection::vec(number(), 1..5),
        (is_last, is_final) in any::<(bool, bool)>(),
        buffer_remaining: Option<u32>,
    ) {
        let mut sequence = Sequence::new(&ids[0], number);
        sequence.is_last = is_last && version == Version::V1_0;
        let ranges = ranges.into_iter().map(|(lower, upper)| lower..=upper).collect();
        let mut positive = Acknowledgement::new(&ids[1], ranges);
        positive.is_final = is_final && version == Version::V1_1;
        positive.buffer_remaining = buffer_remaining;
        let mut negative = Acknowledgement::new(&ids[2], RangeSet::new());
        nacks.into_iter().for_each(|number| negative.nacks.insert(number));

        let mut writer = Writer::new(soap, String::new());
        sequence.write(&mut writer, version);
        positive.write(&mut writer, version);
        negative.write(&mut writer, version);
        wsrm::write_ack_requested(&mut writer, version, &ids[3]);
        let read = Headers::read(&reread(writer)).unwrap();
        prop_assert_eq!((read.version, read.sequence), (Some(version), Some(sequence)));
        prop_assert_eq!(read.acknowledgements, [positive, negative]);
        prop_assert_eq!(read.ack_requested, &ids[3..]);
    }

    #[test]
    fn a_request_for_a_sequence_reads_back(
        versions in versions(),
        acks_to in hostile(),
        expires in lifetime(),
        offered in option::of((hostile(), hostile())),
    ) {
        let mut create = Create::new(EndpointReference::new(acks_to));
        create.expires = expires;
        create.offer = offered.map(|(id, endpoint)| {
            let mut offer = wsrm::Offer::new(id);
            let has_endpoint = versions.0 == Version::V1_1;
            offer.endpoint = has_endpoint.then(|| EndpointReference::new(endpoint));
            offer
        });
        let body = Body::Create(create);
        prop_assert_eq!(reread_body(&body, versions), body);
    }

    #[test]
    fn a_grant_reads_back(
        versions in versions(),
        id in hostile(),
        expires in lifetime(),
        behavior in option::of(select(&BEHAVIORS[..])),
        accept in option::of(hostile()),
    ) {
        let mut created = Created::new(id);
        (created.expires, created.accept) = (expires, accept.map(EndpointReference::new));
        created.behavior = behavior.filter(|_| versions.0 == Version::V1_1);
        let body = Body::Created(created);
        prop_assert_eq!(reread_body(&body, versions), body);
    }

    #[test]
    fn the_bodies_that_end_a_sequence_read_back(
        (_, soap) in versions(),
        id in hostile(),
        last in option::of(prop_oneof![1..=ROLLOVER, Just(ROLLOVER)]),
    ) {
        let end = Shutdown::new(&id, last);
        let old = reread_body(&Body::Terminate(end.clone()), (Version::V1_0, soap));
        prop_assert_eq!(old, Body::Terminate(Shutdown::new(&id, None)));
        let requests = [Body::Close(end.clone()), Body::Terminate(end)];
        for body in requests.into_iter().chain([Body::Closed(id.clone()), Body::Terminated(id)]) {
            prop_assert_eq!(reread_body(&body, (Version::V1_1, soap)), body);
        }
    }

    #[test]
    fn faults_read_back(
        (version, soap) in versions(),
        kind in select(FaultKind::ALL.to_vec()),
        id in hostile(),
        reason in hostile(),
        like_wcf: bool,
    ) {
        let fault = match kind {
            FaultKind::CreateSequenceRefused if soap == soap::Version::Soap12 => {
                Fault::too_busy(reason)
            }
            FaultKind::CreateSequenceRefused | FaultKind::WsrmRequired => Fault::new(kind, reason),
            _ => Fault::about(&id, kind, reason),
        };
        let written = reread(fault.to_message(version, soap, like_wcf).0);
        prop_assert_eq!(Fault::read(&written), Some(fault));
    }

    #[test]
    fn make_connection_reads_back((_, soap) in versions(), address in hostile()) {
        let written = reread(Writer::new(soap, make_connection::request(&address)));
        let read = Selection::read(&written).unwrap().unwrap();
        prop_assert_eq!((read.address, read.sequence), (Some(address), None));
    }
}
