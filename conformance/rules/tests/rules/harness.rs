//! Joins the rules to a mock endpoint, through a link that can falsify what passes.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::Response;
use soapbridge_rules::{Options, Outcome, Report, run};
use soapbridge_soap::{Envelope, Limits};

pub(crate) const URL: &str = "http://127.0.0.1:1/orders";

pub(crate) trait Endpoint {
    /// The body of the response; empty for none.
    fn answer(&mut self, request: &Envelope) -> String;
}

#[derive(Clone, Copy)]
pub(crate) enum Defect {
    None,
    /// The endpoint reads the first text as the second.
    Reads(&'static str, &'static str),
    /// The endpoint writes the second text for the first.
    Writes(&'static str, &'static str),
    /// A request with this text never reaches the endpoint, and gets an empty response.
    Ignores(&'static str),
    /// A request with this text reaches the endpoint, but gets no response.
    Holds(&'static str),
    /// A repeated request has the effect of one with the first text replaced by the second.
    ReadsRepeat(&'static str, &'static str),
}

pub(crate) async fn try_on(
    options: &Options,
    endpoint: &mut impl Endpoint,
    defect: Defect,
) -> Report {
    let mut options = options.clone();
    options.sleep = Some(|_| Box::pin(async {}));
    let mut seen = BTreeSet::new();
    run(&options, async |request| {
        assert_eq!(request.uri(), URL);
        let sent = str::from_utf8(request.body()).unwrap();
        let is_repeat = !seen.insert(sent.to_owned());
        let read = match defect {
            Defect::Reads(from, to) => sent.replace(from, to),
            Defect::ReadsRepeat(from, to) if is_repeat => sent.replace(from, to),
            Defect::Ignores(text) if sent.contains(text) => return Ok(Response::default()),
            _ => sent.to_owned(),
        };
        let answer = endpoint.answer(&Envelope::parse(read, &Limits::default()).unwrap());
        let written = match defect {
            Defect::Writes(from, to) => answer.replace(from, to),
            Defect::Holds(text) if sent.contains(text) && !is_repeat => return Err("held".into()),
            _ => answer,
        };
        Ok(Response::new(Bytes::from(written)))
    })
    .await
}

pub(crate) fn names(report: &Report, wanted: Outcome) -> BTreeSet<&'static str> {
    report.outcomes().filter(|&(_, outcome)| outcome == wanted).map(|(name, _)| name).collect()
}

/// Checks that each rule passes without a defect and fails with its own, and is documented.
pub(crate) async fn assert_each_rule_can_fail<E: Endpoint + Default>(
    options: &Options,
    defects: &[(&'static str, Defect)],
) {
    let clean = try_on(options, &mut E::default(), Defect::None).await;
    assert!(!clean.has_failures(), "{clean}");
    let listed: BTreeSet<_> = defects.iter().map(|&(name, _)| name).collect();
    assert_eq!(listed, clean.outcomes().map(|(name, _)| name).collect());

    let docs = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/conform.md");
    let docs = std::fs::read_to_string(docs).unwrap();
    for &(name, defect) in defects {
        assert!(docs.contains(&format!("| `{name}` |")), "{name} is not documented");
        let mut options = options.clone();
        options.only = Some(name.to_owned());
        let report = try_on(&options, &mut E::default(), Defect::None).await;
        assert!(names(&report, Outcome::Pass).contains(name), "{name} did not pass:\n{report}");
        let report = try_on(&options, &mut E::default(), defect).await;
        assert!(names(&report, Outcome::Fail).contains(name), "{name} did not fail:\n{report}");
    }
}

pub(crate) fn envelope(
    request: &Envelope,
    declarations: &str,
    headers: &str,
    body: &str,
) -> String {
    format!(
        "<s:Envelope xmlns:s='{}' {declarations}><s:Header>{headers}</s:Header>\
         <s:Body>{body}</s:Body></s:Envelope>",
        request.version().namespace(),
    )
}

/// The fault for a mandatory header outside `understood`, if there is one.
pub(crate) fn not_understood(request: &Envelope, understood: &[&str]) -> Option<String> {
    let fault = request.check_as_receiver(understood).err()?;
    let content = fault.to_content(request.version());
    let packet = soapbridge_soap::Writer::carrying(&content).finish();
    Some(String::from_utf8_lossy(packet.body()).into_owned())
}
