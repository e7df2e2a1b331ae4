//! Every protocol to every protocol.

use soapbridge_conformance::harness::parties::{Fate, Sink, link, lossy_link};
use soapbridge_conformance::harness::wire::*;

use crate::{assert_has, bridge};

/// As a route's `to`. The inbound end is the part before any comma.
pub(crate) const PROTOCOLS: [&str; 4] =
    ["soap", "wsrm, version = '1.0'", "wsrm, version = '1.1'", "wsreliability"];

pub(crate) fn inbound(protocol: &str) -> &str {
    protocol.split(',').next().unwrap()
}

fn namespace(protocol: &str) -> &'static str {
    [WSA, RM10, RM11, WSR][PROTOCOLS.iter().position(|&known| known == protocol).unwrap()]
}

#[test]
fn all_sixteen_pairings_deliver_in_order_in_both_soap_versions() {
    for (from, to) in PROTOCOLS.into_iter().flat_map(|from| PROTOCOLS.map(|to| (from, to))) {
        let sink = Sink::start();
        let last = bridge(inbound(to), "soap", &sink.url());
        let tap = link(last.port, |_| Fate::Pass);
        let first = bridge(inbound(from), to, &tap.url());

        for (round, soap) in (1..).zip(Soap::BOTH) {
            // Reliable senders send out of order and repeat themselves.
            match namespace(from) {
                WSA => (1..=4).for_each(|n| assert_eq!(first.post(soap.submit(n)).status(), 202)),
                WSR => {
                    let group = WsrRequest::group();
                    [1, 2, 2, 3].into_iter().for_each(|n| drop(first.post(group.submit(soap, n))));
                    assert_eq!(
                        verdicts(&first.post(group.with("last='true'").submit(soap, 4))),
                        "0-3"
                    );
                }
                rm => {
                    let client = RmClient::open(first.port, rm, soap);
                    [2, 1, 2, 4].into_iter().for_each(|n| drop(client.submit(n)));
                    assert_eq!(acknowledged(&client.submit(3)), "1-4");
                    client.end("TerminateSequence", 4);
                }
            }
            let arrived = sink.wait_for(4 * round);
            assert_eq!(Soap::of(&arrived.last().unwrap().text()), soap, "{from} to {to}");
        }
        first.expect_clean_drain();
        assert_eq!(sink.numbers(), [1, 2, 3, 4, 1, 2, 3, 4], "{from} to {to}");
        assert_has(&tap.wait_for_text("<n>4</n>").text(), namespace(to));
    }
}

#[test]
fn every_way_of_acknowledging_survives_loss() {
    for to in [
        "wsrm, version = '1.0', addressing = '2004/08'",
        "wsrm, version = '1.0', reply_pattern = 'callback'",
        "wsrm, reply_pattern = 'callback'",
        "wsrm, reply_pattern = 'poll'",
        "wsreliability, reply_pattern = 'callback'",
        "wsreliability, reply_pattern = 'poll'",
        "wsrm, sequence_length = 7",
        "wsreliability, sequence_length = 7",
    ] {
        let sink = Sink::start();
        let last = bridge(inbound(to), "soap", &sink.url());
        let link = lossy_link(last.port, 20);
        let first = bridge("soap", &format!("{to}, resend_interval = '200ms'"), &link.url());
        (1..=60).for_each(|n| assert_eq!(first.post(Soap::V11.submit(n)).status(), 202));
        first.expect_clean_drain();
        sink.expect_in_order(60);
    }
}

#[test]
fn body_and_foreign_headers_cross_two_bridges_and_two_conversions_unchanged() {
    let sink = Sink::start();
    let last = bridge("wsreliability", "soap, soap = '1.1'", &sink.url());
    let first = bridge("soap", "wsreliability, soap = '1.2'", &last.url());
    let header = "<t:Tenant  kind='wsa:Gold'>a &amp; b</t:Tenant>";
    let body = "\r\n<t:Pay card='wsa:Visa'><!-- c --><![CDATA[<x>]]>&#233;</t:Pay>";
    let envelope = format!(
        "<Envelope xmlns='{}' xmlns:t='urn:t' xmlns:wsa='urn:cards'><Header>{header}</Header><Body>{body}</Body></Envelope>",
        Soap::V11.namespace()
    );
    let request = soapbridge_conformance::harness::http::Message::post(envelope);
    assert_eq!(request.with("soapaction", "\"urn:pay\"").send(first.port).status(), 202);

    let arrived = &sink.wait_for(1)[0];
    for part in [header, body, "xmlns:t='urn:t' xmlns:wsa='urn:cards'"] {
        assert_has(&arrived.text(), part);
    }
    assert_eq!(Soap::of(&arrived.text()), Soap::V11);
    assert_eq!(arrived.header("soapaction"), Some("\"urn:pay\""));
    assert!(!arrived.text().contains(WSR));
}
