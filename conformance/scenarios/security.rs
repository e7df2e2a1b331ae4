//! Passwords, ownership, caps and the admin address. TLS is tried with curl, among the interop tests.

use std::io::{Read, Write};

use soapbridge_conformance::harness::bridge::{Bridge, route};
use soapbridge_conformance::harness::http::{Connection, Message, connect};
use soapbridge_conformance::harness::parties::{Fate, Sink, link};
use soapbridge_conformance::harness::wire::{Soap::*, *};
use soapbridge_conformance::harness::{eventually, free_port, url};

use crate::{PROGRAM, assert_has, bridge, bridge_with};

const WSSE: &str =
    "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd";
/// `ann:s3cr&t <1>` and `bob:hunter2`.
const ANN: &str = "Basic YW5uOnMzY3ImdCA8MT4=";
const BOB: &str = "Basic Ym9iOmh1bnRlcjI=";

/// A bridge whose folder holds Ann's and Bob's passwords, as two editors would save them.
fn with_passwords(from: &str, to: &str, target: &str, more: &str) -> Bridge {
    let port = free_port();
    let mut bridge = Bridge::configure(PROGRAM, port, &(route(port, from, to, target) + more));
    bridge.write("ann", "\u{FEFF}s3cr&t <1>\r\n");
    bridge.write("bob", "hunter2\n");
    bridge.launch();
    bridge
}

fn checking(protocol: &str, scheme: &str) -> String {
    let users = "{ user = 'ann', password_file = 'ann' }, { user = 'bob', password_file = 'bob' }";
    format!("{protocol}, auth = {{ scheme = '{scheme}', users = [{users}] }}")
}

fn signing_in(protocol: &str, scheme: &str, password: &str) -> String {
    format!(
        "{protocol}, auth = {{ scheme = '{scheme}', user = 'ann', password_file = '{password}' }}"
    )
}

#[test]
fn each_scheme_is_added_to_every_request_checked_and_never_stored_or_logged() {
    for scheme in ["basic", "username-token", "username-token-digest"] {
        let sink = Sink::start();
        let last = with_passwords(&checking("wsrm", scheme), "soap", &sink.url(), "");
        let tap = link(last.port, |_| Fate::Pass);
        let mut first = with_passwords(
            "soap",
            &signing_in("wsrm, idle = '200ms'", scheme, "bob"),
            &tap.url(),
            "",
        );
        first.post(V12.submit(1));
        eventually("the wrong password is refused", || first.status()["last_error"].is_string());
        assert_eq!((sink.count(), first.dead_letters().len()), (0, 0));

        first.write("bob", "s3cr&t <1>");
        first.restart();
        sink.expect_in_order(1);
        let end = tap.wait_for_text("TerminateSequence").text();
        assert_eq!(element(&end, "Timestamp").is_some(), scheme != "basic");
        assert_eq!(end.contains("s3cr"), scheme == "username-token");
        let stamps: Vec<_> = tap
            .requests()
            .iter()
            .filter_map(|request| element(&request.text(), "Nonce").map(String::from))
            .collect();
        assert!(stamps.iter().enumerate().all(|(index, nonce)| !stamps[..index].contains(nonce)));

        let arrived = &sink.requests()[0];
        assert!(!arrived.text().contains("Security") && arrived.header("authorization").is_none());
        assert!(![first.log(), last.log()].concat().contains("s3cr"));
    }
}

#[test]
fn a_missing_stale_or_replayed_credential_is_refused() {
    let sink = Sink::start();
    let basic = with_passwords(&checking("soap", "basic"), "soap", &sink.url(), "");
    let refused = basic.post(V11.submit(1));
    assert_eq!(refused.status(), 401);
    assert_has(refused.header("www-authenticate").unwrap(), "Basic");

    let digest =
        with_passwords(&checking("soap", "username-token-digest"), "soap", &sink.url(), "");
    let recorder = Sink::start();
    let sender = with_passwords(
        "soap",
        &signing_in("soap", "username-token-digest", "ann"),
        &recorder.url(),
        "",
    );
    sender.post(V11.submit(1));
    let genuine = recorder.wait_for(1)[0].text();
    let created = element(element(&genuine, "UsernameToken").unwrap(), "Created").unwrap();
    (0..2).for_each(|_| assert_eq!(digest.post(genuine.clone()).status(), 202));
    for (envelope, fault) in [
        (V11.submit(2), "InvalidSecurity"),
        (genuine.replace("<n>1", "<n>2").replace("urn:test", "urn:other"), "Nonce was used before"),
        (genuine.replace(created, "2001-01-01T00:00:00Z"), "MessageExpired"),
        (genuine.replace(">ann<", ">bob<"), "FailedAuthentication"),
        (genuine.replace("PasswordDigest", "PasswordText"), "UnsupportedSecurityToken"),
    ] {
        assert_has(&digest.post(envelope).text(), fault);
    }
    digest.expect_clean_drain();
    assert_eq!(sink.numbers(), [1]);
}

#[test]
fn nobody_but_its_owner_can_use_a_sequence_a_group_or_a_reply() {
    let sink = Sink::start();
    let mut rm = with_passwords(&checking("wsrm", "basic"), "soap", &sink.url(), "replies = true");
    let (mut ann, offer) =
        (RmClient { authorization: ANN, ..RmClient::new(rm.port, RM11, V12) }, new_id());
    ann.create(ANONYMOUS, &ann.offer(&offer, ANONYMOUS));
    assert_eq!(number_in(&ann.echo(1, "").text()), Some(1));
    rm.restart();
    let bob =
        RmClient { authorization: BOB, id: ann.id.clone(), ..RmClient::new(rm.port, RM11, V12) };
    let ack = format!(
        "<r:SequenceAcknowledgement><r:Identifier>{offer}</r:Identifier><r:AcknowledgementRange Lower='1' Upper='1'/></r:SequenceAcknowledgement>"
    );
    for response in [
        bob.echo(1, ""),
        bob.submit(2),
        bob.ask_for_acknowledgement(),
        bob.request("SequenceAcknowledgement", &ack, ""),
        bob.end("CloseSequence", 1),
        bob.end("TerminateSequence", 1),
    ] {
        assert_has(&response.text(), "UnknownSequence");
    }
    assert_eq!(number_in(&ann.echo(1, "").text()), Some(1), "her reply is still kept");

    let send = |bridge: &Bridge, who, envelope: String| {
        Message::post(envelope).with("authorization", who).send(bridge.port)
    };
    let (wsr, group) = (
        with_passwords(&checking("wsreliability", "basic"), "soap", &sink.url(), ""),
        WsrRequest::group(),
    );
    assert_eq!(verdicts(&send(&wsr, ANN, group.submit(V12, 1))), "0-0");
    assert_eq!(verdicts(&send(&wsr, BOB, group.submit(V12, 2))), "1-1:PermanentProcessingFailure");
    assert_eq!(verdicts(&send(&wsr, BOB, group.poll(V12, "", ""))), "");
    assert_eq!(verdicts(&send(&wsr, ANN, group.submit(V12, 2))), "0-1");

    let plain = with_passwords(&checking("soap", "basic"), "soap", &sink.url(), "replies = true");
    assert_eq!(send(&plain, ANN, V12.echo("urn:mine", 1, "x")).status(), 200);
    assert_eq!(send(&plain, BOB, V12.echo("urn:mine", 1, "x")).status(), 400);
}

#[test]
fn a_sequence_belongs_to_its_route() {
    let (port, target) = (free_port(), url(free_port()));
    let other = route(port, "wsrm", "soap", &target)
        .replace("'r", "'other")
        .replacen("/orders", "/other", 1);
    let mut bridge =
        Bridge::configure(PROGRAM, port, &(route(port, "wsrm", "soap", &target) + &other));
    bridge.launch();
    let client = RmClient::open(port, RM11, V12);
    assert_has(
        &Message::post(client.envelope(&client.sequence(1, ""), "<x/>"))
            .at("/other")
            .send(port)
            .text(),
        "UnknownSequence",
    );
}

#[test]
fn one_client_cannot_take_all_the_sequences_or_the_room_behind_gaps() {
    let limits = "limits = { client_sequences = 1, client_held = 2 }";
    let mut bridge = with_passwords(&checking("wsrm", "basic"), "soap", &url(free_port()), limits);
    let port = bridge.port;
    let open = |authorization| {
        let mut client = RmClient { authorization, ..RmClient::new(port, RM11, V12) };
        (client.create(ANONYMOUS, "").text(), client)
    };
    let (_, ann) = open(ANN);
    assert_eq!([2, 3].map(|n| ann.submit(n).status()), [200; 2]);
    bridge.restart();
    assert_has(&open(ANN).0, "limits.client_sequences");
    assert_has(&ann.submit(4).text(), "limits.client_held");
    assert_eq!(acknowledged(&open(BOB).1.submit(2)), "2-2");

    assert_eq!([1, 6].map(|n| acknowledged(&ann.submit(n))), ["1-3", "1-3 6-6"]);
    ann.end("TerminateSequence", 6);
    assert_has(&open(ANN).0, "CreateSequenceResponse");
}

#[test]
fn only_the_senders_host_and_listed_hosts_are_called_back() {
    let bridge = bridge_with("wsrm", "soap", &url(free_port()), "allow_callbacks = ['127.0.0.3']");
    for (address, is_allowed) in [
        ("http://127.0.0.1:9/", true),
        ("http://127.0.0.3:9/", true),
        ("http://127.0.0.2:9/", false),
        ("http://127.0.0.1@127.0.0.2:9/", false),
        ("http://2130706434:9/", false),
        ("file:///x", false),
    ] {
        let response = RmClient::new(bridge.port, RM11, V12).create(address, "");
        assert_eq!(response.status() == 200, is_allowed, "{address}");
    }
}

#[test]
fn slow_and_surplus_connections_are_closed() {
    let more = "limits = { read_timeout = '300ms' }\n[listeners]\nidle_timeout = '300ms'";
    let impatient = bridge_with("soap", "soap", &url(free_port()), more);
    for (sent, answer) in [
        ("", ""),
        ("POST /orders HT", ""),
        ("POST /orders HTTP/1.1\r\nContent-Length: 9\r\n\r\n<", "limits.read_timeout"),
    ] {
        let mut stream = connect(impatient.port).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        assert_has(&std::io::read_to_string(stream).unwrap(), answer);
    }

    let crowded =
        bridge_with("soap", "soap", &url(free_port()), "[listeners]\nconnections_per_client = 2");
    let open = [0, 1].map(|_| connect(crowded.port).unwrap());
    assert_eq!(connect(crowded.port).unwrap().read(&mut [0]).unwrap_or(0), 0);
    assert_has(&crowded.log(), "listeners.connections_per_client");
    drop(open);
    eventually("there is room again", || {
        Connection::new(crowded.port).exchange(&Message::post(V11.submit(1))).is_ok()
    });
}

#[test]
fn a_signature_that_cannot_survive_is_a_fault_and_any_other_a_warning() {
    let sink = Sink::start();
    let bridge = bridge("soap", "soap", &sink.url());
    let signed = |reference: &str| {
        let signature = format!(
            "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'><SignedInfo><Reference URI='{reference}'/></SignedInfo></Signature>"
        );
        V11.envelope(&format!("<a:To xmlns:u='urn:u' u:Id='to'>urn:x</a:To><Security xmlns='{WSSE}'>{signature}</Security>"), "<x/>")
    };
    assert_has(&bridge.post(signed("#to")).text(), "cannot survive the rewriting of its headers");
    assert_eq!(bridge.post(signed("#body")).status(), 202);
    assert_has(&sink.wait_for(1)[0].text(), "<Reference URI='#body'/>");
    assert_has(&bridge.log(), "a signed message is passed on");
}

#[test]
fn requests_go_through_the_proxy_with_its_credentials() {
    let proxy = Sink::start();
    let to = format!(
        "soap, proxy = '{}', proxy_auth = {{ user = 'bob', password_file = 'bob' }}",
        proxy.url()
    );
    let target = url(free_port());
    let bridge = with_passwords("soap", &to, &target, "");
    bridge.post(V11.submit(1));
    let request = &proxy.wait_for(1)[0];
    assert_eq!(
        (request.line.clone(), request.header("proxy-authorization")),
        (format!("POST {target} HTTP/1.1"), Some(BOB))
    );
}

#[test]
fn another_web_page_cannot_use_the_admin_address_and_a_token_guards_it_elsewhere() {
    let open = bridge("soap", "soap", &url(free_port()));
    let pause = Message::post("").at(&format!("/api/routes/r{}/pause", open.port));
    let json = pause.clone().with("content-type", "application/json");
    for request in [
        pause.with("content-type", "text/plain"),
        json.clone().with("origin", "http://pages.invalid"),
        json.clone().with("origin", "null"),
        Message::get("/api/routes").with("sec-fetch-site", "cross-site"),
        Message::get("/api/routes").with("host", "rebound.invalid"),
    ] {
        assert_eq!(request.send(open.admin).status(), 403, "{request:?}");
    }
    assert_eq!(json.clone().at("/api/backup/x").send(open.admin).status(), 404);
    assert_eq!(open.status()["paused"], false);
    assert_eq!(
        json.with("origin", &format!("http://127.0.0.1:{}", open.admin)).send(open.admin).status(),
        200
    );

    let guarded = with_passwords("soap", "soap", &url(free_port()), "[admin]\ntoken_file = 'bob'");
    for (path, authorization, status) in [
        ("/metrics", "", 401),
        ("/", ANN, 401),
        ("/", BOB, 200),
        ("/metrics", "Bearer hunter2", 200),
        ("/ready", "", 200),
    ] {
        assert_eq!(
            Message::get(path).with("authorization", authorization).send(guarded.admin).status(),
            status,
            "{path}"
        );
    }
    assert_eq!(guarded.status()["backlog"], 0, "commands need no token");

    let config = std::fs::read_to_string(open.path("soapbridge.toml")).unwrap();
    open.write("public.toml", config.replace("listen = '127.0.0.1", "listen = '0.0.0.0"));
    open.write("inline.toml", config + "token = 'hunter2'");
    let complaint =
        |file| String::from_utf8(open.run(&["check", "--config", file]).stderr).unwrap();
    assert_has(&complaint("public.toml"), "token_file");
    assert!(
        complaint("inline.toml").contains("token_file")
            && !complaint("inline.toml").contains("hunter2")
    );
}
