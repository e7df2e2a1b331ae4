//! What the test programs share.

use soapbridge_exi::{Action, EventData, Notification, Sink};

pub(crate) const READING: &str =
    r#"<m:Reading xmlns:m="urn:example:sensors" sensor="boiler-2" unit="Cel">69.5</m:Reading>"#;

/// An event on its last hop.
pub(crate) fn sensor_packet() -> Notification {
    Notification {
        event_id: Some("urn:example:sensors/Reading".into()),
        message_id: Some("urn:uuid:e9dc1448-9b61-4dcd-9bfd-38fca1fabe90".into()),
        reply_to: Some("192.0.2.1:7400".parse().unwrap()),
        number: 1000,
        subscription_id: Some(4417),
        timeout_ms: Some(200),
        data: element(READING),
        ..Notification::default()
    }
}

pub(crate) fn element(xml: &str) -> Option<EventData> {
    Some(EventData::Element { is_soap12: true, xml: xml.into() })
}

pub(crate) fn sinks(count: u16) -> Vec<Sink> {
    let sink = |n: u16| Sink { address: ([192, 0, 2, 7], 7400 + n).into(), subscription: n.into() };
    (0..count).map(sink).collect()
}

/// Packets that together take every production of the schema's grammars.
pub(crate) fn packets() -> Vec<Notification> {
    let v6 = "[2001:db8::1]:65535".parse().unwrap();
    let setters: [&dyn Fn(&mut Notification); 11] = [
        &|it| it.reply_to = Some(v6),
        &|it| it.relates_to = Some(u64::MAX),
        &|it| it.subscription_ip = Some(([192, 0, 2, 1], 0).into()),
        &|it| it.subscription_id = Some(0),
        &|it| it.timeout_ms = Some(u32::MAX),
        &|it| it.list = [sinks(2), vec![Sink { address: v6, subscription: u64::MAX }]].concat(),
        &|it| it.data = element(READING),
        &|it| it.event_id = Some("Cel".into()),
        &|it| it.event_id = Some("urn:example:sensors/<\u{1F321}&\r>".into()),
        &|it| it.message_id = Some("urn:uuid:E9DC1448-9B61-4DCD-9BFD-38FCA1FABE90".into()),
        &|it| it.message_id = Some("urn:uuid:00000000-0000-0000-0000-00000000000a".into()),
    ];
    let mut packets = Vec::new();
    for (at, first) in setters.iter().enumerate() {
        for second in &setters[at..] {
            let mut packet = Notification::default();
            first(&mut packet);
            second(&mut packet);
            packets.push(packet);
        }
    }
    use Action::{Confirm, Done, Notify, NotifyUnconfirmed, Remind};
    let actions = [Notify, NotifyUnconfirmed, Confirm, Done, Remind];
    packets.extend(actions.map(|action| Notification { action, ..Notification::default() }));

    let elements = DATA.iter().flat_map(|&xml| {
        [false, true].map(|is_soap12| EventData::Element { is_soap12, xml: xml.into() })
    });
    let data = elements.chain([vec![], (0..=255).collect()].map(EventData::Opaque));
    packets.extend(data.map(|data| Notification { data: Some(data), ..sensor_packet() }));
    for event_id in ["", "urn:example:sensors"] {
        let (event_id, message_id) = (Some(event_id.into()), Some(event_id.into()));
        packets.push(Notification { event_id, message_id, ..sensor_packet() });
    }
    packets.push(Notification { message_id: None, ..sensor_packet() });
    packets.push(Notification { message_id: Some("69.5".into()), ..sensor_packet() });
    packets.push(Notification { list: sinks(300), ..sensor_packet() });
    packets
}

const DATA: [&str; 10] = [
    READING,
    "<plain/>",
    "<a>\n  <b> </b>\n  <b xml:lang=\"en\">\u{E9} &amp; co</b>\n</a>",
    r#"<t:a xmlns:t="urn:other" xmlns="urn:default"><b t:c="1"><d xmlns=""/></b></t:a>"#,
    r#"<a xmlns:xs="http://www.w3.org/2001/XMLSchema">xs:int</a>"#,
    "<a xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xmlns:p=\"urn:p\" \
     xsi:type=\"p:T\" xsi:nil=\"1\"/>",
    "<a xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" \
     xmlns:xs=\"http://www.w3.org/2001/XMLSchema\" xsi:type=\"xs:int\">007</a>",
    r#"<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"/>"#,
    r#"<t:Notification xmlns:t="urn:soapbridge:tree:1">forged</t:Notification>"#,
    r#"<a xmlns:tree="urn:soapbridge:tree:1"/>"#,
];
