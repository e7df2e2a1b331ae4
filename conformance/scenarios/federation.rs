//! The rows of the mapping in docs/mapping.md, as the target sees them.

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::http::Message;
use soapbridge_conformance::harness::parties::{Fate, Sink, link};
use soapbridge_conformance::harness::wire::{Soap::*, *};
use soapbridge_conformance::harness::{eventually, free_port, url};

use crate::{assert_has, bridge, bridge_with, in_millis};

/// A target that speaks `protocol`, with a tap in front of it.
struct Target {
    tap: Sink,
    sink: Sink,
    _bridge: Bridge,
}

impl Target {
    fn speaking(protocol: &str) -> Self {
        let sink = Sink::start();
        let bridge = bridge(protocol, "soap", &sink.url());
        Self { tap: link(bridge.port, |_| Fate::Pass), sink, _bridge: bridge }
    }

    /// The start tag and content of the element `name` in the message with order `n`.
    fn seen(&self, n: u64, name: &str) -> (String, String) {
        let text = self.tap.wait_for_text(&format!("<n>{n}</n>")).text();
        elements(&text, name)
            .first()
            .map(|&(tag, content)| (tag.into(), content.into()))
            .unwrap_or_default()
    }

    fn count(&self, name: &str) -> usize {
        self.tap
            .requests()
            .iter()
            .filter(|request| element(&request.text(), name).is_some())
            .count()
    }
}

#[test]
fn a_group_becomes_one_sequence_numbered_from_one_that_ends_with_it() {
    let target = Target::speaking("wsrm");
    let bridge = bridge("wsreliability", "wsrm", &target.tap.url());
    let hour = in_millis(3_600_000);
    let group = WsrRequest { expiry: hour.clone(), ..WsrRequest::group() };
    let timer = format!("groupExpiryTime='{hour}'");
    bridge.post(group.with(&timer).submit(V12, 1));
    bridge.post(group.with(&format!("{timer} last='true'")).submit(V12, 2));

    target.tap.wait_for_text("TerminateSequence");
    assert_eq!([1, 2].map(|n| target.seen(n, "MessageNumber").1), ["1", "2"]);
    assert_eq!((target.count("CreateSequence"), target.count("CloseSequence")), (1, 1));
    let create = target.tap.requests()[0].text();
    let seconds: u64 =
        element(&create, "Expires").unwrap().trim_matches(['P', 'T', 'S']).parse().unwrap();
    assert!((3500..=3601).contains(&seconds), "{seconds}");
}

#[test]
fn a_groups_timer_ends_its_sequence() {
    let target = Target::speaking("wsrm");
    let bridge = bridge("wsreliability", "wsrm, version = '1.0'", &target.tap.url());
    bridge.post(WsrRequest::group().with("groupMaxIdleDuration='PT0.3S'").submit(V11, 1));
    target.tap.wait_for_text("TerminateSequence");
    assert_eq!(target.count("LastMessage"), 1);
    target.sink.expect_in_order(1);
}

#[test]
fn lone_messages_get_a_sequence_each_unless_they_are_pooled() {
    for (from, sequences) in [("wsreliability", 3), ("wsreliability, pool_lone_messages = true", 1)]
    {
        let target = Target::speaking("wsrm");
        let bridge = bridge(from, "wsrm", &target.tap.url());
        (1..=3).for_each(|n| {
            assert_eq!(verdicts(&bridge.post(WsrRequest::lone().submit(V12, n))), "lone")
        });
        target.sink.wait_for(3);
        assert_eq!(target.count("CreateSequence"), sequences);
    }
}

#[test]
fn a_sequence_becomes_one_ordered_group_numbered_from_zero() {
    let target = Target::speaking("wsreliability");
    let bridge = bridge_with("wsrm", "wsreliability", &target.tap.url(), "expiry = '1d'");
    let client = RmClient::open(bridge.port, RM10, V12);
    client.submit(1);
    client.post(&client.sequence(2, "<r:LastMessage/>"), &order("Submit", 2, "x"));
    target.sink.expect_in_order(2);

    let [first, second] = [1, 2].map(|n| target.seen(n, "SequenceNum").0);
    assert_eq!((attribute(&first, "number"), attribute(&first, "last")), (Some("0"), None));
    assert_eq!(
        (attribute(&second, "number"), attribute(&second, "last")),
        (Some("1"), Some("true"))
    );
    assert_has(&first, "groupMaxIdleDuration");
    assert_has(
        &target.seen(1, "Request").1,
        "<wsr:AckRequested/><wsr:DuplicateElimination/><wsr:MessageOrder/>",
    );
    assert_eq!(target.seen(1, "MessageId").0, target.seen(2, "MessageId").0);
    let expiry = target.seen(1, "ExpiryTime").1;
    assert!((in_millis(86_000_000)..in_millis(86_401_000)).contains(&expiry), "{expiry}");
}

#[test]
fn a_sequences_expires_becomes_the_groups_expiry() {
    let target = Target::speaking("wsreliability");
    let bridge = bridge("wsrm", "wsreliability", &target.tap.url());
    let mut client = RmClient::new(bridge.port, RM11, V12);
    client.create(ANONYMOUS, "<r:Expires>PT1H</r:Expires>");
    client.submit(1);
    let expiry = target.seen(1, "ExpiryTime").1;
    assert_eq!(
        attribute(&target.seen(1, "SequenceNum").0, "groupExpiryTime"),
        Some(expiry.as_str())
    );
    assert!((in_millis(3_500_000)..in_millis(3_601_000)).contains(&expiry), "{expiry}");
}

#[test]
fn a_message_that_expires_while_the_target_is_down_is_a_dead_letter_and_the_rest_go_on() {
    for to in ["soap", "wsrm", "wsreliability"] {
        let port = free_port();
        let bridge = bridge("wsreliability", to, &url(port));
        let group = WsrRequest::group();
        assert_eq!(
            verdicts(
                &bridge
                    .post(WsrRequest { expiry: in_millis(1500), ..group.clone() }.submit(V12, 1))
            ),
            "0-0"
        );
        bridge.post(group.submit(V12, 2));
        assert_has(&bridge.wait_for_dead_letter(), "it expired at");

        let sink = Sink::start();
        let mut last = Bridge::configure(
            crate::PROGRAM,
            port,
            &soapbridge_conformance::harness::bridge::route(port, to, "soap", &sink.url()),
        );
        last.launch();
        sink.wait_for(1);
        eventually("the backlog is empty", || bridge.status()["backlog"] == 0);
        assert_eq!(sink.numbers(), [2], "{to}");
    }
}

#[test]
fn acknowledge_delivered_waits_for_the_target_and_passes_its_refusal_on() {
    let port = free_port();
    let start = |from: &str| {
        bridge_with(
            &format!("{from}, wait = '300ms'"),
            "soap",
            &url(port),
            "acknowledge = 'delivered'",
        )
    };
    let (plain, rm, wsr) = (start("soap"), start("wsrm"), start("wsreliability"));
    let (order_1, client, group) =
        (V12.submit(1), RmClient::open(rm.port, RM11, V12), WsrRequest::group());
    assert_eq!(plain.post(order_1.clone()).status(), 504);
    assert_eq!(acknowledged(&client.submit(1)), "");
    assert_eq!(verdicts(&wsr.post(group.submit(V12, 1))), "");

    let sink = Sink::start_on(port);
    eventually("all acknowledge", || {
        plain.post(order_1.clone()).status() == 202
            && acknowledged(&client.submit(1)) == "1-1"
            && verdicts(&wsr.post(group.submit(V12, 1))) == "0-0"
    });
    assert_eq!(sink.numbers(), [1, 1, 1]);

    let refused = order("Submit", 2, "fault");
    let until_refused = |send: &dyn Fn() -> Message| {
        eventually("the refusal comes", || send().text().contains("no such account"));
        send()
    };
    let envelope = V12.envelope(&addressing(SUBMIT, &new_id()), &refused);
    until_refused(&|| plain.post(envelope.clone()));
    assert_eq!(
        acknowledged(&until_refused(&|| client.post(&client.sequence(2, ""), &refused))),
        "1-1"
    );
    let response = until_refused(&|| wsr.post(V12.envelope(&group.header(1), &refused)));
    assert_eq!(verdicts(&response), "1-1:PermanentProcessingFailure");
    [plain, rm, wsr].iter().for_each(|bridge| assert_eq!(bridge.dead_letters().len(), 1));
}
