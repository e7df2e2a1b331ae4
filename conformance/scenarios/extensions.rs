//! NAKs, catenation numbers, dependencies and rollover, as docs/extensions.md describes them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use soapbridge_conformance::harness::bridge::{Bridge, route};
use soapbridge_conformance::harness::http::{Action, Connection, Message};
use soapbridge_conformance::harness::parties::{Fate, Sink, link, lossy_link, orders_service};
use soapbridge_conformance::harness::wire::{Soap::*, *};
use soapbridge_conformance::harness::{eventually, free_port, url};

use crate::{PROGRAM, assert_has, bridge, bridge_with};

const SB: &str = "urn:soapbridge:extensions:1";

/// The header of a source that still owes the message before `mark`, which holds epoch and number.
fn catenation(source: &str, sequence: &str, mark: u128, is_first: bool) -> String {
    let attributes = |mark: u128| format!("epoch='{}' number='{}'", mark >> 64, mark as u64);
    let previous = (!is_first).then(|| format!("<Previous {}/>", attributes(mark.wrapping_sub(1))));
    let (own, previous) = (attributes(mark), previous.unwrap_or_default());
    format!(
        "<Catenation xmlns='{SB}' source='{source}' sequence='{sequence}' {own}>{previous}</Catenation>"
    )
}

/// Order `n` as message `number` of a sequence, where the source's first mark is `first`.
fn marked(client: &RmClient, number: u64, n: u64, first: u128) -> String {
    let header =
        catenation("urn:source", &client.id, first.wrapping_add(u128::from(n - 1)), n == 1);
    client.envelope(
        &(addressing(SUBMIT, &format!("urn:order:{n}")) + &client.sequence(number, "") + &header),
        &order("Submit", n, "x"),
    )
}

#[test]
fn messages_spread_over_five_sequences_keep_their_sources_order_under_loss_and_restarts() {
    const EACH: u64 = 60;
    let sink = Sink::start();
    let last = bridge("wsreliability", "soap", &sink.url());
    let link_out = lossy_link(last.port, 20);
    let mut middle = bridge(
        "wsrm",
        "wsreliability, sequence_length = 13, max_resend_interval = '100ms'",
        &link_out.url(),
    );
    let link_in = lossy_link(middle.port, 20);
    let clients = [RM10, RM11, RM10, RM11, RM11].map(|rm| RmClient::open(middle.port, rm, V12));

    std::thread::scope(|scope| {
        for (lane, client) in (1..).zip(&clients) {
            let mut connection = Connection::new(link_in.server.port);
            scope.spawn(move || {
                for number in 1..=EACH {
                    let request = Message::post(marked(client, number, (number - 1) * 5 + lane, 1));
                    let is_acknowledged =
                        |response: Message| acknowledged(&response) == format!("1-{number}");
                    eventually("it is acknowledged", || {
                        connection.exchange(&request).is_ok_and(is_acknowledged)
                    });
                }
            });
        }
        for restart in 1..=5 {
            eventually("more orders arrive", || sink.count() as u64 >= restart * EACH * 5 / 6);
            middle.restart();
        }
    });
    middle.expect_clean_drain();
    sink.expect_in_order(5 * EACH);
    assert_has(
        &link_out.wait_for_text("<n>7</n>").text(),
        "<sb:Origin source=\"urn:source\" epoch=\"0\" number=\"7\"/>",
    );
}

#[test]
fn a_message_sent_again_in_a_new_sequence_or_group_is_not_delivered_twice() {
    let sink = Sink::start();
    let mut rm = bridge("wsrm", "soap", &sink.url());
    let old = RmClient::open(rm.port, RM11, V12);
    (1..=2).for_each(|n| drop(rm.post(marked(&old, n, n, 1))));
    old.end("TerminateSequence", 2);
    rm.expect_clean_drain();
    rm.signal("TERM");
    rm.wait();
    rm.launch();
    let new = RmClient::open(rm.port, RM11, V12);
    assert_eq!(acknowledged(&rm.post(marked(&new, 1, 2, 1))), "1-1");
    assert_eq!(acknowledged(&rm.post(marked(&new, 2, 3, 1))), "1-2");
    rm.expect_clean_drain();
    sink.expect_in_order(3);

    let wsr = bridge("wsreliability", "soap", &sink.url());
    for group in [WsrRequest::group(), WsrRequest::group()] {
        let headers = group.header(0) + &catenation("urn:source", &group.group, 4, true);
        assert_eq!(verdicts(&wsr.post(V12.envelope(&headers, &order("Submit", 4, "x")))), "0-0");
    }
    wsr.expect_clean_drain();
    sink.expect_in_order(4);
}

#[test]
fn order_and_duplicate_detection_hold_where_the_number_and_the_epoch_roll_over() {
    for first in [i64::MAX as u128 - 1, u64::MAX as u128 - 1, u128::MAX - 1] {
        let sink = Sink::start();
        let bridge = bridge("wsrm", "soap", &sink.url());
        for n in [1, 4, 3, 2, 3, 1] {
            bridge.post(marked(&RmClient::open(bridge.port, RM11, V12), 1, n, first));
        }
        bridge.expect_clean_drain();
        sink.expect_in_order(4);
    }
}

#[test]
fn gaps_are_reported_only_to_a_sender_that_announced_the_extension_or_by_setting() {
    for (from, announces, is_reported) in [
        ("wsrm", true, true),
        ("wsrm", false, false),
        ("wsrm, nack = true", false, true),
        ("wsrm, extensions = false", true, false),
    ] {
        let bridge = bridge(from, "soap", &url(free_port()));
        let client = RmClient::open(bridge.port, RM11, V12);
        let send =
            |n| if announces { bridge.post(marked(&client, n, n, 1)) } else { client.submit(n) };
        send(1);
        let response = send(3);
        assert_eq!(element(&response.text(), "Nack"), is_reported.then_some("2"), "{from}");
        assert_eq!(acknowledged(&response), if is_reported { "" } else { "1-1 3-3" });
        assert_eq!(acknowledged(&send(2)), "1-3");
    }
}

#[test]
fn a_nak_brings_a_resend_that_no_timer_would() {
    for protocol in ["wsrm", "wsreliability"] {
        let sink = Sink::start();
        let last = bridge(protocol, "soap", &sink.url());
        let (port, is_first) = (last.port, AtomicBool::new(true));
        let black_hole = Sink::answering(move |request, _| {
            match request.text().contains("<n>2<") && is_first.swap(false, Ordering::SeqCst) {
                true => Action::Ignore,
                false => request.send(port).into(),
            }
        });
        let first = bridge(
            "soap",
            &format!("{protocol}, resend_interval = '1h', timeout = '1h'"),
            &black_hole.url(),
        );
        (1..=3).for_each(|n| drop(first.post(V12.submit(n))));
        sink.expect_in_order(3);
    }
}

#[test]
fn a_receiver_that_leaves_asks_for_a_pause_and_for_what_it_missed_when_it_returns() {
    for protocol in ["wsrm", "wsreliability"] {
        let port = free_port();
        let silent = Sink::answering(|_, _| Action::Ignore);
        let mut last = Bridge::configure(
            PROGRAM,
            port,
            &(route(port, protocol, "soap", &silent.url()) + "[shutdown]\ndrain = '1h'"),
        );
        last.launch();
        // While the receiver is away, requests hang: only its call can bring them again.
        let link = Sink::answering(move |request, _| {
            Connection::new(port).exchange(request).map_or(Action::Ignore, Action::Respond)
        });
        let first = bridge(
            "soap",
            &format!("{protocol}, resend_interval = '1h', timeout = '1h'"),
            &link.url(),
        );
        first.post(V12.submit(1));
        first.expect_clean_drain();

        last.signal("TERM");
        eventually("it is leaving", || Message::get("/ready").send(last.admin).status() == 503);
        first.post(V12.submit(2));
        let refused = link.wait_for_text("<n>2<");
        assert_has(&refused.send(port).text(), "pause=\"PT30S\"");
        eventually("the refusal is noted", || first.status()["last_error"].is_string());
        assert_eq!(link.numbers(), [1, 2], "it was not tried again");

        last.kill();
        let sink = Sink::start();
        last.write_config(&route(port, protocol, "soap", &sink.url()));
        last.launch();
        sink.expect_in_order(2);
    }
}

#[test]
fn a_message_waits_for_one_to_another_destination_and_shares_its_fate() {
    let (port, a_port, b) = (free_port(), free_port(), Sink::start());
    let to_b =
        route(port, "soap", "soap", &b.url()).replace("'r", "'b").replacen("/orders", "/b", 1);
    let mut bridge =
        Bridge::configure(PROGRAM, port, &(route(port, "soap", "soap", &url(a_port)) + &to_b));
    bridge.launch();
    let to_a = |id: &str, n, text| {
        assert_eq!(
            Message::post(V12.envelope(&addressing(SUBMIT, id), &order("Submit", n, text)))
                .send(port)
                .status(),
            202
        )
    };
    let after = |id: &str, n| {
        let header = format!("<After xmlns='{SB}' e:mustUnderstand='1'>{id}</After>");
        Message::post(V12.envelope(&header, &order("Submit", n, "x"))).at("/b").send(port)
    };
    assert_has(&after("urn:debit", 1).text(), "send that message first");
    to_a("urn:debit", 1, "x");
    to_a("urn:refused", 2, "fault");
    assert_eq!(
        [after("urn:debit", 1), after("urn:refused", 2), after("urn:debit", 3)]
            .each_ref()
            .map(Message::status),
        [202; 3]
    );
    bridge.restart();
    eventually("the first route has tried", || bridge.status()["last_error"].is_string());
    assert_eq!(b.count(), 0);

    let is_mended = Arc::new(AtomicBool::new(false));
    let mended = is_mended.clone();
    let a = Sink::answering_on(a_port, move |request, _| match mended.load(Ordering::SeqCst) {
        true => Message::response(202, "").into(),
        false => orders_service(request).into(),
    });
    b.wait_for(2);
    assert_eq!(b.numbers(), [1, 3]);
    assert!(!b.requests()[0].text().contains(SB));
    assert!(
        bridge
            .dead_letters()
            .iter()
            .any(|letter| letter["reason"].as_str().unwrap().contains("was to follow urn:refused"))
    );

    // Replayed alone, it still may not go. After the other, it may, and so may a new one.
    bridge.succeed(&["dead-letters", "replay", "--route", &format!("b{port}")]);
    eventually("it is a dead letter again", || bridge.dead_letters().len() == 2);
    assert_eq!(b.count(), 2);
    is_mended.store(true, Ordering::SeqCst);
    bridge.succeed(&["dead-letters", "replay"]);
    assert_eq!(after("urn:refused", 4).status(), 202);
    b.wait_for(4);
    assert_eq!((a.numbers(), b.numbers()), (vec![1, 2, 2], vec![1, 3, 2, 4]));
    assert_eq!(bridge.json(&["find", "urn:refused"])[0]["state"], "delivered");
}

#[test]
fn expiry_never_gives_the_latest_time_that_can_be_written() {
    let sink = Sink::start();
    let last = bridge("wsreliability", "soap", &sink.url());
    let tap = link(last.port, |_| Fate::Pass);
    let first = bridge_with("soap", "wsreliability", &tap.url(), "expiry = 'never'");
    first.post(V11.submit(1));
    sink.expect_in_order(1);
    assert_eq!(element(&tap.requests()[0].text(), "ExpiryTime"), Some("9999-12-31T23:59:59Z"));
}

#[test]
fn catenation_numbers_chain_up_across_sequences_and_move_to_a_later_epoch_after_a_restart() {
    let sink = Sink::start();
    let last = bridge("wsrm", "soap", &sink.url());
    let tap = link(last.port, |_| Fate::Pass);
    let mut first = bridge("soap", "wsrm, sequence_length = 2", &tap.url());
    for n in 1..=4 {
        first.post(V12.submit(n));
        first.expect_clean_drain();
        if n == 3 {
            first.restart();
        }
    }
    let read = |n: u64, name: &str| {
        let text = tap.wait_for_text(&format!("<n>{n}</n>")).text();
        let number = |tag, name| attribute(tag, name).unwrap().parse::<u64>().unwrap();
        elements(&text, name).first().map(|(tag, _)| (number(tag, "epoch"), number(tag, "number")))
    };
    let marks = [1, 2, 3, 4].map(|n| read(n, "Catenation"));
    assert!(marks.is_sorted() && marks[0].unwrap().0 < marks[3].unwrap().0, "{marks:?}");
    assert_eq!([1, 2, 3, 4].map(|n| read(n, "Previous")), [None, marks[0], marks[1], marks[2]]);
    assert_eq!(
        [1, 2, 3, 4].map(|n| read(n, "PreviousInSequence")),
        [None, marks[0], None, marks[2]]
    );
}
