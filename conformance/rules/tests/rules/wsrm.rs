use soapbridge_rules::{Options, Outcome, RmVersion, SoapVersion};

use crate::destination::{Destination, RM11, Refuses};
use crate::harness::Defect::{self, Holds, Ignores, Reads, ReadsRepeat, Writes};
use crate::harness::{URL, assert_each_rule_can_fail, names, try_on};

const DEFECTS: &[(&str, Defect)] = &[
    ("speaks-protocol", Ignores("CreateSequence")),
    ("create-identifier", Writes("urn:sequence:", "sequence-")),
    ("create-identifier", Writes("urn:sequence:3", "urn:sequence:2")),
    ("create-relates-to", Writes("<a:RelatesTo>", "<a:RelatesTo>x")),
    ("create-action", Writes("/CreateSequenceResponse", "/CreateSequence")),
    ("expires-not-extended", Writes("PT1H", "PT61M")),
    ("expires-not-extended", Writes("PT1H", "PT0S")),
    ("expires-zero-means-never", Ignores("<wsrm:Sequence ")),
    ("offer-answered", Writes("r:Accept", "r:Other")),
    ("offer-answered", Writes("urn:here", "")),
    ("messages-acknowledged", Ignores("Number>2<")),
    ("ack-requested-on-message", Ignores("<wsrm:Sequence ")),
    ("ack-requested-alone", Ignores("/AckRequested<")),
    ("ack-cumulative", Writes("'1' Upper='1'/><r:AcknowledgementRange Lower='2'", "'2'")),
    ("ack-ranges-disjoint", Writes("Lower='2'", "Lower='1'")),
    ("ack-ranges-disjoint", Writes("Lower='3'", "Lower='4'")),
    ("ack-schema-order", Writes("<r:Final/>", "<r:Final/><r:Nack>9</r:Nack>")),
    ("ack-none-alone", Writes("Upper='1'/>", "Upper='1'/><r:None/>")),
    ("ack-none-when-empty", Writes("<r:None/>", "")),
    ("gap-not-acknowledged", Writes("Lower='3'", "Lower='2'")),
    ("gap-filled", Ignores("Number>3<")),
    ("duplicate-tolerated", ReadsRepeat("</wsrm:Sequence>", LAST_MESSAGE)),
    ("close-response", Writes("r:CloseSequenceResponse", "r:CloseSequence")),
    ("close-final-ack", Writes("<r:Final/>", "")),
    ("closed-accepts-nothing", Ignores("/CloseSequence<")),
    ("sequence-closed-fault", Writes("r:SequenceClosed", "r:UnknownSequence")),
    ("last-message-acknowledged", Ignores("/LastMessage<")),
    ("last-message-number-exceeded", Reads("<wsrm:LastMessage/>", "")),
    ("terminate-response", Ignores("/TerminateSequence<")),
    ("terminated-sequence-fault", Ignores("Number>3<")),
    ("unknown-sequence-fault", Writes("r:UnknownSequence", "a:UnknownSequence")),
    ("fault-identifier", Writes("Detail><r:Identifier>", "Detail><r:Identifier>x")),
    ("fault-shape", Writes("s:Sender", "s:Receiver")),
    ("fault-action", Writes("200702/fault", "200702/Fault")),
    ("fault-action", Writes("addressing/fault", "addressing/Fault")),
    ("message-number-rollover", Reads("9223372036854775807", "2")),
    ("message-number-zero", Writes("Lower='1'", "Lower='0'")),
    ("wsrm-required-fault", Writes("r:WSRMRequired", "r:UnknownSequence")),
    ("other-prefixes", Ignores("<p1:Sequence ")),
    ("padded-values", Reads("Identifier>\n  ", "Identifier>?")),
    ("extensions-ignored", Ignores("</x:Note></wsrm:Sequence>")),
    ("must-understand", Reads("conform\" s:mustUnderstand=\"1\"", "conform\"")),
];

const LAST_MESSAGE: &str = "<wsrm:LastMessage/></wsrm:Sequence>";

#[tokio::test]
async fn each_rule_can_pass_and_can_fail() {
    assert_each_rule_can_fail::<Destination>(&Options::wsrm(URL), DEFECTS).await;
}

#[tokio::test]
async fn ends_every_sequence_and_names_only_the_anonymous_address() {
    let mut destination = Destination::default();
    try_on(&Options::wsrm(URL), &mut destination, Defect::None).await;
    assert_eq!(destination.sequences.len(), 0);
    let anonymous = "http://www.w3.org/2005/08/addressing/anonymous";
    assert_eq!(Vec::from_iter(destination.addresses), [anonymous]);
}

#[tokio::test]
async fn a_message_may_be_held_behind_a_gap_but_not_otherwise() {
    let report = try_on(&Options::wsrm(URL), &mut Destination::default(), Holds("Number>3<")).await;
    let failed = names(&report, Outcome::Fail);
    assert!(failed.contains("messages-acknowledged"), "{report}");
    assert!(!failed.contains("gap-not-acknowledged") && !failed.contains("gap-filled"), "{report}");
}

#[tokio::test]
async fn falls_back_to_soap_11() {
    let defect = Ignores(SoapVersion::Soap12.namespace());
    let report = try_on(&Options::wsrm(URL), &mut Destination::default(), defect).await;
    assert!(!report.has_failures(), "{report}");
    assert!(report.to_string().starts_with("WS-RM 1.1, SOAP 1.1\n"), "{report}");
}

#[tokio::test]
async fn soap_11_faults_need_the_sequence_fault_header() {
    let mut options = Options::wsrm(URL);
    options.soap = Some(SoapVersion::Soap11);
    let report =
        try_on(&options, &mut Destination::default(), Writes("r:SequenceFault", "r:X")).await;
    assert!(names(&report, Outcome::Fail).contains("unknown-sequence-fault"), "{report}");
}

#[tokio::test]
async fn a_missing_version_fails_only_if_it_was_asked_for() {
    let mut options = Options::wsrm(URL);
    let report = try_on(&options, &mut Destination::default(), Ignores(RM11)).await;
    assert!(!report.has_failures(), "{report}");
    assert!(names(&report, Outcome::Pass).contains("last-message-acknowledged"), "{report}");

    options.rm_version = Some(RmVersion::V11);
    let report = try_on(&options, &mut Destination::default(), Ignores(RM11)).await;
    assert_eq!(Vec::from_iter(report.outcomes()), [("speaks-protocol", Outcome::Fail)]);
}

#[tokio::test]
async fn offers_a_sequence_to_an_endpoint_that_needs_one() {
    for refuses in [Refuses::Sequences, Refuses::Messages] {
        let mut destination = Destination::default();
        destination.needs_offer = Some(refuses);
        let report = try_on(&Options::wsrm(URL), &mut destination, Defect::None).await;
        assert!(!report.has_failures(), "{report}");
    }
}

#[tokio::test]
async fn the_highest_number_is_not_sent_unasked() {
    for only in [None, Some("number".to_owned())] {
        let mut options = Options::wsrm(URL);
        options.only = only;
        let defect = Holds("9223372036854775807");
        let report = try_on(&options, &mut Destination::default(), defect).await;
        assert!(!report.has_failures(), "{report}");
    }
}
