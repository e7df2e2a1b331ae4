//! What is decoded from an EXI stream is well-formed, within its limit, and can be encoded again.

#![no_main]

use libfuzzer_sys::fuzz_target;
use soapbridge_exi::{Notification, Whitespace, decode, encode};
use soapbridge_fuzz::xml::{can_judge, parse_independently};

fuzz_target!(|data: &[u8]| {
    if let Ok(xml) = decode(data, LIMIT) {
        assert!(xml.len() <= LIMIT);
        check_well_formed(&xml);
        // The encoder may move xsi:type and xsi:nil to the front, and changes nothing else.
        let again = round_trip(&xml);
        assert_eq!(again.len(), xml.len());
        assert_eq!(round_trip(&again), again);
    }
    if let Ok(packet) = Notification::from_exi(data, LIMIT) {
        check_well_formed(&packet.to_xml());
        let again = Notification::from_exi(&packet.to_exi().unwrap(), LIMIT).unwrap();
        assert_eq!(again.to_xml(), packet.to_xml());
    }
});

fn round_trip(xml: &str) -> String {
    decode(&encode(xml, Whitespace::Keep).unwrap(), LIMIT).unwrap()
}

fn check_well_formed(xml: &str) {
    // roxmltree recurses, and a stream can open an element with each bit.
    if can_judge(xml) && xml.matches('<').count() <= 1000 {
        parse_independently(xml);
    }
}

const LIMIT: usize = 1 << 16;
