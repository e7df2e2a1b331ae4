//! WS-Eventing with sdc11073 and CXF, in both roles.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::eventing::{DPWS, Subscription, delivery, source_route};
use soapbridge_conformance::harness::free_port;
use soapbridge_conformance::harness::parties::{Fate, Sink, link};
use soapbridge_conformance::harness::peer::{self, PeerServer};
use soapbridge_conformance::harness::wire::{SUBMIT, Soap, attribute, element, elements};

use crate::{PROGRAM, bridge};

fn source() -> Bridge {
    let port = free_port();
    Bridge::launched(PROGRAM, port, &source_route(port, "soap", ""))
}

#[test]
fn sdc11073_and_cxf_subscribe_renew_and_unsubscribe() {
    for (peer, filter, wanted) in [
        ("device", SUBMIT, &[1, 2, 3][..]),
        ("cxf-eventing", "/*/*[local-name() = 'n'] > 1", &[2, 3]),
    ] {
        let (source, sink) = (source(), Sink::start());
        let tap = link(source.port, |_| Fate::Pass);
        let mut command = peer::command(
            peer,
            &["subscribe", &tap.url().replace("orders", "events"), &sink.url(), filter],
        );
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        assert!(
            BufReader::new(child.stdout.as_mut().unwrap())
                .lines()
                .any(|line| line.unwrap() == "subscribed"),
            "{peer}"
        );
        (1..=3).for_each(|n| drop(source.post(Soap::V12.submit(n))));
        source.expect_clean_drain();
        assert_eq!(sink.numbers(), wanted);
        assert_eq!(
            element(&sink.requests()[0].text(), "MyClIdentifier"),
            (peer == "device").then_some("bed-7")
        );
        assert!(child.wait().unwrap().success(), "{peer}");
        assert_eq!(source.status()["subscriptions"], 0);
    }
}

#[test]
fn an_sdc_device_is_followed_through_renewals_and_an_ended_subscription() {
    let (device, sink) =
        (PeerServer::spawn(peer::command("device", &["source", "20"]), 0), Sink::start());
    let log = device.log();
    let url = log.split("listening on ").nth(1).unwrap().lines().next().unwrap();
    let action = "http://standards.ieee.org/downloads/11073/11073-20701-2018/StateEventService/EpisodicMetricReport";
    let _bridge = bridge(
        &format!("eventing, url = '{url}', actions = ['{action}']"),
        "soap",
        &sink.url(),
        "",
    );
    let value = |event: String| {
        attribute(elements(&event, "MetricValue")[0].0, "Value").unwrap().parse::<u64>().unwrap()
    };
    assert!(sink.wait_for(20).iter().map(|event| value(event.text())).eq(1..=20));
}

#[test]
fn a_cxf_source_is_followed_in_its_own_dialect_and_after_it_forgets() {
    let (port, sink) = (free_port(), Sink::start());
    let _cxf = PeerServer::spawn(
        peer::command("cxf-eventing", &["source", &port.to_string(), "10"]),
        port,
    );
    let tap = link(port, |_| Fate::Pass);
    let from =
        format!("eventing, url = '{}', check = '300ms'", tap.url().replace("orders", "events"));
    let bridge = bridge(&from, "soap", &sink.url(), "");
    sink.expect_once_each(10);
    assert_eq!(bridge.log().matches("subscribed at").count(), 2);
}

#[test]
fn cxf_and_gsoap_take_events_over_ws_rm() {
    let (source, servers) = (source(), ["cxf --rm 1.1", "peer11"].map(PeerServer::start));
    for server in &servers {
        let policy = "<p:RMAssertion xmlns:p='http://docs.oasis-open.org/ws-rx/wsrmp/200702'/>";
        Subscription::new(source.port, DPWS, &(delivery(&server.url()) + policy));
    }
    (1..=50).for_each(|n| drop(source.post(Soap::V12.submit(n))));
    servers.iter().for_each(|server| server.expect_in_order(50));
    source.expect_clean_drain();
}
