use bytes::Bytes;
use http::Response;
use soapbridge_rules::{Options, Outcome, Report, run};
use soapbridge_soap::Limits;
use soapbridge_soap::xml::Document;

use crate::destination::Destination;
use crate::harness::{Defect, URL, try_on};

#[tokio::test]
async fn an_unreachable_endpoint_fails() {
    for options in [Options::wsrm(URL), Options::wsreliability(URL)] {
        let report = run(&options, async |_| Err("connection refused".to_owned())).await;
        assert!(report.has_failures());
        assert!(report.outcomes().all(|row| row == ("speaks-protocol", Outcome::Fail)));
        assert!(report.to_string().contains("came:     no response: connection refused"));
    }
}

#[tokio::test]
async fn a_failure_shows_its_messages_in_both_forms() {
    let mut options = Options::wsrm(URL);
    options.only = Some("close-final".to_owned());
    let defect = Defect::Writes("<r:Final/>", "");
    let report = try_on(&options, &mut Destination::default(), defect).await;

    let text = report.to_string();
    assert!(text.contains("  FAIL  MUST    close-final-ack\n"), "{text}");
    assert!(text.ends_with("\n2 passed, 1 failed, 1 not applicable\n"), "{text}");

    let junit = parse_junit(&report);
    let counts = junit.root().children().map(|suite| {
        ["tests", "failures", "skipped"].map(|name| suite.attribute(name).unwrap()).join(" ")
    });
    assert_eq!(Vec::from_iter(counts), ["2 1 0", "2 0 1"]);
    let failure = junit.root().descendants().find(|part| part.name() == "failure").unwrap();
    for shown in [&text, &*failure.text()] {
        for part in ["expected: an ack", "<wsrm:CloseSequence>", "<r:CloseSequenceResponse>"] {
            assert!(shown.contains(part), "{part} is not in {shown}");
        }
    }
}

#[tokio::test]
async fn whatever_the_peer_sends_is_shown_harmlessly_and_briefly() {
    let mut body =
        "\x1b[2J\0]]></failure>&\r\u{9b}\u{202E}\u{FFFF}\n  pass  forged".as_bytes().to_vec();
    body.extend([0xFF; 100_000]);
    let body = Bytes::from(body);
    let report = run(&Options::wsrm(URL), async |_| Ok(Response::new(body.clone()))).await;

    let text = report.to_string();
    assert!(text.contains(r"\u{1b}[2J") && text.len() < 100_000, "{text}");
    assert!(!text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202E}'));
    assert!(!text.contains("\n  pass"));
    let junit = parse_junit(&report);
    assert_eq!(junit.root().descendants().filter(|part| part.name() == "failure").count(), 2);
}

#[tokio::test]
async fn bad_options_fail_before_anything_is_sent() {
    let mut all = [Options::wsrm("orders"), Options::wsrm(URL), Options::wsreliability(URL)];
    all[1].payload = "<open>".to_owned();
    all[2].only = Some("no-such-rule".to_owned());
    for options in all {
        let report = run(&options, async |_| panic!("a request was sent")).await;
        assert_eq!(Vec::from_iter(report.outcomes()), [("usable-options", Outcome::Fail)]);
    }
}

#[tokio::test]
async fn shows_the_given_payload_and_action_but_no_password() {
    let mut options = Options::wsreliability("http://user:secret@127.0.0.1:1/orders");
    options.payload = "<?xml version='1.0'?>\n<Ping id='{n}'/>\n".to_owned();
    options.action = "urn:ping".to_owned();
    let text = run(&options, async |_| Ok(Response::default())).await.to_string();
    assert!(text.contains("<s:Body><Ping id='2'/></s:Body>"), "{text}");
    assert!(text.contains("action=\"urn:ping\"") && !text.contains("secret"), "{text}");
}

fn parse_junit(report: &Report) -> Document {
    Document::parse(report.to_junit(), &Limits::default()).unwrap()
}
