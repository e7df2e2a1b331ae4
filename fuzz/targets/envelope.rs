//! Whatever is accepted as an envelope is forwarded, in either SOAP version, as well-formed XML
//! that means the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use roxmltree::Node;
use soapbridge_fuzz::message::{receive, reread};
use soapbridge_fuzz::xml::{can_judge, expanded_names, parse_independently};
use soapbridge_soap::addressing::{self, EndpointReference, Headers};
use soapbridge_soap::xml::Element;
use soapbridge_soap::{Envelope, Fault, Version, Writer};

fuzz_target!(|data: &[u8]| {
    let envelope = match receive(data) {
        Ok(envelope) if can_judge(envelope.text()) => envelope,
        Ok(_) => return,
        Err(error) => return check_refusal(&error.to_fault()),
    };
    let copy = reread(Writer::owning(envelope.content(&[])));
    check_values(&copy);
    VERSIONS.into_iter().for_each(|version| check_forwarding(&envelope, &copy, version));
    match Headers::read(&envelope) {
        Ok(headers) => check_addressing(&headers, envelope.version()),
        Err(fault) => check_refusal(&fault),
    }
    if let Err(fault) = envelope.check_as_receiver(&addressing::NAMESPACES) {
        check_refusal(&fault);
    }
});

fn check_refusal(fault: &Fault) {
    for version in VERSIONS {
        let read = reread(Writer::owning(fault.to_content(version))).fault().unwrap();
        assert_eq!(read.code(), fault.code());
    }
}

/// Both parsers see the same names, attribute values and text in the headers.
fn check_values(envelope: &Envelope) {
    let document = parse_independently(envelope.text());
    let mut nodes = document.descendants().filter(Node::is_element);
    let with_descendants = |block| [block].into_iter().chain(Element::descendants(block));
    for element in envelope.headers().flat_map(with_descendants) {
        let node = nodes.find(|node| node.range().start == element.span().start).unwrap();
        assert_eq!(element.name(), node.tag_name().name());
        assert_eq!(element.namespace(), node.tag_name().namespace().unwrap_or(""));
        let values: Vec<_> = element.attributes().map(|attribute| attribute.value()).collect();
        assert_eq!(values, Vec::from_iter(node.attributes().map(|it| it.value().trim())));
        let parts = node.descendants().filter(Node::is_text).filter_map(|part| part.text());
        // roxmltree fails to turn a carriage return beside a reference into a line feed.
        if !(element.inner_xml().contains('\r') && element.inner_xml().contains('&')) {
            assert_eq!(element.text(), parts.collect::<String>().trim());
        }
    }
}

fn check_forwarding(envelope: &Envelope, copy: &Envelope, version: Version) {
    let content = envelope.content(&[]);
    let converted = content.to_version(version).unwrap();
    let mut writer = Writer::carrying(&converted);
    writer.mandatory_header("sb:Added", ADDED, "");
    let forwarded = reread(writer);
    assert_eq!(forwarded.version(), version);
    let added = forwarded.headers().next().unwrap();
    assert!(added.is(ADDED, "Added") && forwarded.must_understand(added));

    match envelope.fault() {
        Some(fault) if version != envelope.version() => {
            assert_eq!(forwarded.fault().unwrap().reason(), fault.reason());
            assert_eq!(names_in_detail(&forwarded), names_in_detail(copy));
        }
        _ => {
            assert_eq!(forwarded.content(&[]).body(), content.body());
            assert_eq!(names_in_body(&forwarded), names_in_body(copy));
        }
    }
}

fn names_in_body(envelope: &Envelope) -> Vec<String> {
    let document = parse_independently(envelope.text());
    let body = document.root_element().last_element_child().unwrap();
    body.children().flat_map(expanded_names).collect()
}

fn names_in_detail(envelope: &Envelope) -> Vec<String> {
    let Some(detail) = envelope.payload().and_then(Fault::detail_element) else { return vec![] };
    let document = parse_independently(envelope.text());
    let detail = document.descendants().find(|node| node.range() == detail.span()).unwrap();
    detail.children().flat_map(expanded_names).collect()
}

fn check_addressing(headers: &Headers, soap: Version) {
    for version in [addressing::Version::V2004, addressing::Version::V2005] {
        let mut sent = headers.clone();
        sent.version = Some(version);
        let mut writer = Writer::new(soap, String::new());
        sent.write(&mut writer, true);
        let read = Headers::read(&reread(writer)).unwrap();
        assert_eq!(read.to, sent.to);
        assert_eq!((&read.action, &read.message_id), (&sent.action, &sent.message_id));
        assert!(
            read.relates_to.iter().map(|to| to.id()).eq(sent.relates_to.iter().map(|to| to.id()))
        );
        assert_eq!(callback_address(&read.reply_to), callback_address(&sent.reply_to));

        // A reply turns the reference parameters into header blocks.
        let mut reply = Headers::new(version);
        reply.to = sent.reply_to;
        let mut writer = Writer::new(soap, String::new());
        reply.write(&mut writer, false);
        reread(writer);
    }
}

fn callback_address(reference: &Option<EndpointReference>) -> Option<&str> {
    reference.as_ref().filter(|to| !to.is_anonymous()).map(EndpointReference::address)
}

const VERSIONS: [Version; 2] = [Version::Soap11, Version::Soap12];
const ADDED: &str = "urn:fuzz:added";
