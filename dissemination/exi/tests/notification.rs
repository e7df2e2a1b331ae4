//! The notification packet.

mod common;

use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use soapbridge_exi::{Action, Error, EventData, Notification, Sink, Whitespace, encode};
use uppsala::XsdValidator;

use common::{READING, element, packets, sensor_packet, sinks};

#[test]
fn every_kind_of_packet_reads_back_and_is_valid_by_the_schema() {
    let schema = uppsala::parse(include_str!("../schema/notification.xsd")).unwrap();
    let validator = XsdValidator::from_schema(&schema).unwrap();
    for packet in packets() {
        assert_eq!(Notification::from_exi(&packet.to_exi().unwrap(), 1024).as_ref(), Ok(&packet));
        let xml = packet.to_xml();
        let errors = validator.validate(&uppsala::parse(&xml).unwrap());
        assert!(errors.is_empty(), "{xml}: {errors:?}");
    }
}

#[test]
fn a_sensor_packet_is_at_most_a_quarter_of_its_soap_form() {
    let soap = format!(
        "<s:Envelope xmlns:s=\"http://www.w3.org/2003/05/soap-envelope\" \
         xmlns:wsa=\"http://www.w3.org/2005/08/addressing\"><s:Header>\
         <wsa:Action>urn:example:sensors/Reading</wsa:Action>\
         <wsa:MessageID>urn:uuid:e9dc1448-9b61-4dcd-9bfd-38fca1fabe90</wsa:MessageID>\
         <wsa:To>http://panel.example.org/sink</wsa:To>\
         <p:SinkId xmlns:p=\"urn:example:panel\" wsa:IsReferenceParameter=\"true\">4417</p:SinkId>\
         </s:Header><s:Body>{READING}</s:Body></s:Envelope>"
    );
    let size = |packet: Notification| packet.to_exi().unwrap().len();
    assert!(4 * size(sensor_packet()) <= soap.len());

    // The figures in docs/exi.md.
    let confirmation =
        Notification { action: Action::Confirm, relates_to: Some(1000), ..Notification::default() };
    let sizes = [
        soap.len(),
        encode(&soap, Whitespace::Keep).unwrap().len(),
        size(sensor_packet()),
        size(Notification { list: sinks(8), ..sensor_packet() }),
        size(confirmation),
    ];
    assert_eq!(sizes, [507, 362, 113, 184, 10]);
}

#[test]
fn data_arrives_alike_whether_it_travels_as_elements_or_as_text() {
    for namespace in ["urn:p", "http://www.w3.org/2001/XMLSchema"] {
        let sent = format!("<?xml version='1.0'?><a xmlns='{namespace}'> <!----><b></b></a>\n");
        let stream = Notification { data: element(&sent), ..sensor_packet() }.to_exi().unwrap();
        let received = Notification::from_exi(&stream, 1024).unwrap();
        assert_eq!(received.data, element(&format!("<a xmlns=\"{namespace}\"> <b/></a>")));
    }
}

#[test]
fn what_xml_cannot_hold_is_refused_and_still_shown() {
    for xml in ["", "<a>", "<a/><b/>", "<t:a/>", "\0"] {
        let packet = Notification { data: element(xml), ..sensor_packet() };
        assert!(matches!(packet.to_exi(), Err(Error::Malformed { .. })), "{xml}");
        assert!(uppsala::parse(&packet.to_xml()).is_ok(), "{xml}");
    }
    let packet = Notification { event_id: Some("\0".into()), ..sensor_packet() };
    assert_eq!(packet.to_exi(), Err(Error::ForbiddenCharacter("EventID")));
    assert!(packet.to_xml().contains("<t:EventID>\u{FFFD}<"));
}

#[test]
fn the_limit_counts_the_data_and_both_ids() {
    let stream = sensor_packet().to_exi().unwrap();
    let size = READING.len() + "urn:example:sensors/Reading".len() + "urn:uuid:".len() + 36;
    assert_eq!(Notification::from_exi(&stream, size), Ok(sensor_packet()));
    for limit in 0..size {
        assert_eq!(Notification::from_exi(&stream, limit), Err(Error::TooLarge(limit)));
    }
}

#[test]
fn another_document_is_no_packet() {
    let stream = encode(READING, Whitespace::Keep).unwrap();
    assert!(matches!(Notification::from_exi(&stream, 1024), Err(Error::NotNotification(_))));
}

#[test]
fn a_cut_packet_is_refused_and_a_flipped_bit_gives_an_error_or_a_sound_packet() {
    for packet in packets().into_iter().filter(|it| it.data.is_some() && it.list.len() < 10) {
        let stream = packet.to_exi().unwrap();
        for length in 0..stream.len() {
            assert_eq!(Notification::from_exi(&stream[..length], 1024), Err(Error::Cut));
        }
        for bit in 0..stream.len() * 8 {
            let mut damaged = stream.clone();
            damaged[bit / 8] ^= 0x80 >> (bit % 8);
            if let Ok(read) = Notification::from_exi(&damaged, 1024) {
                assert!(read.to_exi().is_ok(), "{read:?}");
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_packet_reads_back(
        (event_id, message_id) in (of(ID), of(ID)),
        (reply_to, subscription_ip) in (of(address()), of(address())),
        (number, timeout_ms) in any::<(u64, Option<u32>)>(),
        (relates_to, subscription_id) in any::<(Option<u64>, Option<u64>)>(),
        list in vec((address(), any::<u64>()), 0..4),
        data in prop_oneof![
            Just(element(READING)),
            of(any::<Vec<u8>>().prop_map(EventData::Opaque)),
        ],
    ) {
        let list = list.into_iter().map(|(address, subscription)| Sink { address, subscription });
        let packet = Notification {
            action: Action::Remind, event_id, message_id, reply_to, number, relates_to,
            subscription_ip, subscription_id, timeout_ms, list: list.collect(), data,
        };
        prop_assert_eq!(Notification::from_exi(&packet.to_exi()?, 1024)?, packet);
    }
}

fn address() -> impl Strategy<Value = SocketAddr> {
    any::<(IpAddr, u16)>().prop_map(SocketAddr::from)
}

const ID: &str =
    "(urn:example:sensors)?\\PC{0,8}|urn:uuid:[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-fA+]{8}";
