//! Whatever is written reads back the same, and hostile text stays text.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::{HeaderMap, Uri};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use soapbridge_soap::addressing::{self, EndpointReference, Headers, RelatesTo};
use soapbridge_soap::xml::{Document, Escaped};
use soapbridge_soap::{Code, Envelope, Fault, Limits, QName, Version, Writer};

/// Text that tries to be markup. Readers trim, so it has no white space at its ends.
fn hostile() -> impl Strategy<Value = String> {
    "[a<&\"]([<>&\"' \t\r\n\\\\;=é\u{85}\u{FEFF}😀]|]]>|&amp;|<!--|</s:Body>|\r\n--b){0,8}[z>']"
}

fn version() -> impl Strategy<Value = Version> {
    select(vec![Version::Soap11, Version::Soap12])
}

fn over_http(writer: Writer<'_>) -> Envelope {
    let request = writer.finish().into_request(Uri::default());
    Envelope::from_http(request.headers(), request.body().clone(), &Limits::default()).unwrap()
}

fn receive(header: &'static str, value: &str, body: Vec<u8>) -> Envelope {
    let headers = HeaderMap::from_iter([(header.parse().unwrap(), value.parse().unwrap())]);
    Envelope::from_http(&headers, body.into(), &Limits::default()).unwrap()
}

fn carrying(version: Version, text: &str) -> Writer<'static> {
    Writer::new(version, format!("<a>{}</a>", Escaped(text)))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn escaped_text_stays_text_in_content_and_attributes(text in hostile()) {
        let xml = format!("<a b=\"{0}\">{0}</a>", Escaped(&text));
        let document = Document::parse(xml, &Limits::default()).unwrap();
        let root = document.root();
        prop_assert_eq!((root.children().count(), root.attributes().count()), (0, 1));
        prop_assert_eq!(root.text(), &*text);
        prop_assert_eq!(root.attribute("b").unwrap(), text);
    }

    #[test]
    fn characters_that_xml_cannot_hold_are_replaced(bad in "[\0-\x08\x0E-\x1F\u{FFFE}\u{FFFF}]") {
        let envelope = over_http(carrying(Version::Soap11, &format!("a{bad}z")));
        prop_assert_eq!(envelope.payload().unwrap().text(), "a\u{FFFD}z");
    }

    #[test]
    fn encodings_and_compression_keep_the_text(version in version(), text in hostile()) {
        let sent = carrying(version, &text).into_text();
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(sent.as_bytes()).unwrap();
        let utf16 = |order: fn(u16) -> [u8; 2]| sent.encode_utf16().flat_map(order).collect();
        for envelope in [
            receive("content-encoding", "gzip", gzip.finish().unwrap()),
            receive("content-type", "text/xml", utf16(u16::to_le_bytes)),
            receive("content-type", "text/xml", utf16(u16::to_be_bytes)),
        ] {
            prop_assert_eq!(envelope.text(), &sent);
        }
    }

    #[test]
    fn an_action_stays_one_http_value(version in version(), action in hostile()) {
        let mut writer = carrying(version, "");
        writer.action(&action);
        let envelope = over_http(writer);
        let mut escapes = envelope.http_action().unwrap().split('%');
        let mut decoded = escapes.next().unwrap().as_bytes().to_vec();
        for (digits, rest) in escapes.map(|escape| escape.split_at(2)) {
            decoded.push(u8::from_str_radix(digits, 16).unwrap());
            decoded.extend(rest.bytes());
        }
        prop_assert_eq!(decoded, action.as_bytes());
    }

    #[test]
    fn addressing_headers_read_back(
        version in version(),
        addressing in select(vec![addressing::Version::V2004, addressing::Version::V2005]),
        action in hostile(),
        message_id in option::of(hostile()),
        related in prop::collection::vec(hostile(), 0..3),
        addresses in prop::array::uniform4(option::of(hostile())),
        mandatory: bool,
    ) {
        let mut sent = Headers::new(addressing);
        (sent.action, sent.message_id) = (Some(action), message_id);
        sent.relates_to = related.into_iter().map(RelatesTo::reply).collect();
        [sent.to, sent.from, sent.reply_to, sent.fault_to] =
            addresses.map(|address| address.map(EndpointReference::new));
        let mut writer = carrying(version, "");
        sent.write(&mut writer, mandatory);
        prop_assert_eq!(Headers::read(&over_http(writer)), Ok(sent));
    }

    #[test]
    fn faults_read_back_and_convert(
        code in select(vec![Code::Sender, Code::Receiver, Code::MustUnderstand]),
        subcodes in prop::collection::vec((hostile(), "[a-zé][a-z0-9-]{0,5}"), 0..3),
        reason in hostile(),
        detail in hostile(),
    ) {
        let subcodes = subcodes.into_iter().map(|(namespace, name)| QName::new(namespace, name));
        let sent = subcodes.fold(Fault::new(code, &reason), Fault::with_subcode)
            .with_detail(format!("<d>{}</d>", Escaped(&detail)));
        let content = over_http(Writer::owning(sent.to_content(Version::Soap12))).content(&[]);
        for version in [Version::Soap12, Version::Soap11] {
            let envelope = over_http(Writer::carrying(&content.to_version(version).unwrap()));
            let read = envelope.fault().unwrap();
            prop_assert_eq!((read.code(), read.reason()), (code, &*reason));
            let read_detail = Fault::detail_element(envelope.payload().unwrap()).unwrap();
            prop_assert_eq!(read_detail.text(), &*detail);
            // SOAP 1.1 has room for one subcode.
            let first = |fault: &Fault| fault.subcodes().first().map(|it| it.name().to_owned());
            prop_assert_eq!(first(&read), first(&sent));
            prop_assert!(version == Version::Soap11 || read.subcodes() == sent.subcodes());
        }
    }

    #[test]
    fn conversion_keeps_body_and_headers(from in version(), to in version(), text in hostile()) {
        let mut writer = carrying(from, &text);
        writer.mandatory_header("sb:Note", "urn:note", Escaped(&text));
        let content = over_http(writer).content(&[]);
        let envelope = over_http(Writer::carrying(&content.to_version(to).unwrap()));
        let note = envelope.headers().next().unwrap();
        prop_assert!(envelope.version() == to && envelope.must_understand(note));
        prop_assert_eq!(note.text(), text);
        let forwarded = envelope.content(&[]);
        prop_assert_eq!(forwarded.body(), content.body());
    }

    #[test]
    fn attachments_are_repacked_as_they_came(
        version in version(),
        note in hostile(),
        parts in prop::collection::vec("(\r|\n|\r\n|-|\0|é|\r\n--bx|x--b){0,8}", 1..4),
    ) {
        let between = |boundary: &str| -> String {
            let part = |part| format!("\r\n--{boundary}\r\nContent-ID: <p>\r\n\r\n{part}");
            parts.iter().map(part).chain([format!("\r\n--{boundary}--\r\n")]).collect()
        };
        let body = format!("--b\r\n\r\n{}{}", carrying(version, "").into_text(), between("b"));
        let received = receive("content-type", "multipart/related; boundary=b", body.into());
        let mut writer = Writer::owning(received.content(&[]));
        writer.header("sb:Note", "urn:note", Escaped(&note));

        let packet = Writer::owning(over_http(writer).content(&[])).finish();
        let text = std::str::from_utf8(packet.body()).unwrap();
        prop_assert!(text.ends_with(&between(&text.lines().next().unwrap()[2..])), "{text:?}");
    }
}
