use soapbridge_rules::{Options, Outcome};

use crate::harness::Defect::{self, Holds, Ignores, Reads, ReadsRepeat, Writes};
use crate::harness::{URL, assert_each_rule_can_fail, names, try_on};
use crate::receiver::Receiver;

const DEFECTS: &[(&str, Defect)] = &[
    ("speaks-protocol", Ignores("Request")),
    ("lone-message-acknowledged", Ignores("<n>2</n>")),
    ("group-acknowledged", Ignores("last=")),
    ("duplicate-acknowledged", ReadsRepeat("groupId=\"", "groupId=\"x")),
    ("gap-not-acknowledged", Reads("<wsr:MessageOrder/>", "")),
    ("gap-filled", Ignores("number=\"2\"")),
    ("last-ends-group", Reads(" last=\"true\"", "")),
    ("expired-not-acknowledged", Reads(">2005-", ">2105-")),
    ("poll-acknowledges", Ignores("PollRequest")),
    ("poll-invents-nothing", Writes("to='0'", "to='5'")),
    ("invalid-request", Writes("r:InvalidRequest", "r:GroupAborted")),
    ("invalid-message-id", Reads("\"first\"", "\"0\"")),
    ("invalid-message-parameters", Reads("groupExpiryTime", "ignored")),
    ("invalid-reply-pattern", Reads("Pigeon", "Response")),
    ("invalid-expiry-time", Ignores("tomorrow")),
    ("invalid-poll-request", Ignores("PollRequest")),
    ("response-schema", Writes("from='0'", "from='1'")),
    ("response-schema", Writes("</r:Response>", "<late/></r:Response>")),
    ("response-must-understand", Writes(" s:mustUnderstand='1'", "")),
    ("other-prefixes", Ignores("<p3:Request")),
    ("extensions-ignored", Ignores("<x:Note")),
    ("must-understand", Reads("conform\" s:mustUnderstand=\"1\"", "conform\"")),
];

#[tokio::test]
async fn each_rule_can_pass_and_can_fail() {
    assert_each_rule_can_fail::<Receiver>(&Options::wsreliability(URL), DEFECTS).await;
}

#[tokio::test]
async fn completes_every_group() {
    let mut receiver = Receiver::default();
    try_on(&Options::wsreliability(URL), &mut receiver, Defect::None).await;
    assert_eq!(receiver.incomplete_groups(), 0);
}

#[tokio::test]
async fn a_message_may_be_held_behind_a_gap() {
    let options = Options::wsreliability(URL);
    let report = try_on(&options, &mut Receiver::default(), Holds("number=\"2\"")).await;
    assert_eq!(Vec::from_iter(names(&report, Outcome::Fail)), ["group-acknowledged"]);
}

#[tokio::test]
async fn falls_back_to_polling() {
    let options = Options::wsreliability(URL);
    let report = try_on(&options, &mut Receiver::default(), Ignores(">Response<")).await;
    assert!(!report.has_failures(), "{report}");
    assert!(report.to_string().contains("Poll pattern\n"), "{report}");
}
