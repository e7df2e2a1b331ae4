//! WS-Discovery through a proxy. Multicast needs a network of its own, so it is in `interop`.

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::eventing::source_route;
use soapbridge_conformance::harness::http::Message;
use soapbridge_conformance::harness::parties::{Fate, link};
use soapbridge_conformance::harness::wire::Soap;
use soapbridge_conformance::harness::{eventually, free_port, mesh, url};

use crate::{PROGRAM, assert_has};

#[test]
fn event_sources_and_members_are_found_through_a_proxy_until_they_leave() {
    let (proxy_port, port) = (free_port(), free_port());
    let mut proxy =
        Bridge::launched(PROGRAM, 0, &format!("[discovery]\nlisten = '{}'", url(proxy_port)));
    let tap = link(proxy_port, |_| Fate::Pass);
    let table =
        format!("[discovery]\nproxy = '{}'\nscopes = ['http://example.com/ward/7']\n", tap.url());
    let route = source_route(port, "soap", ", types = ['{urn:example}Pump']");
    let mut source =
        Bridge::launched(PROGRAM, port, &(route + &table + &mesh::table(free_port(), &[])));
    let other = Bridge::launched(PROGRAM, 0, &(table + &mesh::table(free_port(), &[])));
    eventually("the members have met", || other.api("mesh")["members"] == 2);

    let address = tap.url();
    let find = |more: &[&str]| {
        other.json(&[&["discover", "--proxy", &address], more].concat()).as_array().unwrap().clone()
    };
    let pumps = find(&["--type", "{urn:example}Pump", "--scope", "HTTP://example.com/ward"]);
    assert_eq!(
        (pumps.len(), pumps[0]["addresses"][0].as_str()),
        (1, Some(&*format!("http://127.0.0.1:{port}/events")))
    );
    assert_eq!(
        (find(&["--type", "EventSource"]), find(&["--resolve", pumps[0]["id"].as_str().unwrap()])),
        (pumps.clone(), pumps)
    );
    assert_eq!((find(&[]).len(), find(&["--scope", "http://example.com/war"]).len()), (4, 0));

    let probe = "<Probe xmlns='http://docs.oasis-open.org/ws-dd/ns/discovery/2009/01'><Scopes MatchBy='urn:regex'>a</Scopes></Probe>";
    assert_has(
        &Message::post(Soap::V12.envelope("", probe)).send(proxy_port).text(),
        "MatchingRuleNotSupported",
    );
    source.signal("TERM");
    source.wait();
    assert!(find(&["--type", "Pump"]).is_empty());
    proxy.kill();
    let failed = other.run(&["discover", "--proxy", &address]);
    assert_eq!(failed.status.code(), Some(1));
}
