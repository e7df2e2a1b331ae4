//! The rules for a WS-ReliableMessaging destination.

mod ack;
mod acknowledging;
mod creating;
mod duration;
mod ending;
mod faults;
mod source;
mod syntax;

use self::source::{Addressing, Source};
use crate::report::{Outcome, Suite};
use crate::rule::{Driver, Heading, Verdict, conclude, fail, select};
use crate::wire::Wire;
use crate::{Options, RmVersion, SoapVersion};

type Rule<'t> = crate::rule::Rule<Source<'t>>;

pub(crate) async fn run(wire: Wire<'_>, options: &Options) -> Result<Vec<Suite>, String> {
    let topics =
        [creating::rules, acknowledging::rules, ending::rules, faults::rules, syntax::rules];
    let rules = topics.iter().flat_map(|rules| rules()).collect();
    let rules = select(rules, options.only.as_deref())?;
    let versions = options.rm_version.map_or(vec![RmVersion::V11, RmVersion::V10], |one| vec![one]);

    let mut source = Source::new(wire);
    let (mut spoken, mut refused) = (Vec::new(), Vec::new());
    for version in versions {
        source.version = version;
        let verdict = find_dialect(&mut source, &options.soap_versions()).await;
        let mut rows = vec![conclude(SPEAKS_PROTOCOL, verdict, &mut source).await];
        if rows.iter().any(|row| row.outcome == Outcome::Fail) {
            refused.push(Suite { title: version.to_string(), rows });
            continue;
        }
        for rule in &rules {
            rows.push(rule.apply(&mut source).await);
        }
        spoken.push(Suite { title: format!("{version}, {}", source.wire.soap_name()), rows });
    }
    // An endpoint need speak only one version.
    if !spoken.is_empty() {
        for row in refused.iter_mut().flat_map(|suite| &mut suite.rows) {
            row.outcome = Outcome::NotApplicable;
        }
    }
    spoken.append(&mut refused);
    Ok(spoken)
}

/// Leaves `source` set to the first dialect in which the endpoint creates a sequence.
async fn find_dialect(source: &mut Source<'_>, soap_versions: &[SoapVersion]) -> Verdict {
    let addressing_versions: &[_] = match source.version {
        RmVersion::V10 => &[Addressing::W3c, Addressing::August2004],
        RmVersion::V11 => &[Addressing::W3c],
    };
    let mut first_refusal = None;
    for &soap in soap_versions {
        for &addressing in addressing_versions {
            (source.wire.soap, source.addressing) = (soap, addressing);
            match create_with_or_without_offer(source).await {
                Ok(()) => {
                    offer_if_replies_need_it(source).await;
                    return Ok(());
                }
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
    }
    first_refusal.map_or(Ok(()), Err)
}

/// WCF's request-reply services insist on an Offer, and its one-way services may refuse one.
async fn create_with_or_without_offer(source: &mut Source<'_>) -> Verdict {
    source.offers = false;
    let mut answer = source.request_sequence(None).await?;
    if source.is_fault(&answer, "CreateSequenceRefused") {
        source.offers = true;
        answer = source.request_sequence(None).await?;
    }
    source.created(&answer).map_or_else(|| fail(&answer), |_| Ok(()))
}

/// CXF and Metro create a sequence without an Offer, and then fault each message that has a reply.
async fn offer_if_replies_need_it(source: &mut Source<'_>) {
    if !source.offers && source.send_accepted(1).await.is_err() {
        source.tidy().await;
        source.offers = true;
        source.offers = source.start(1).await.is_ok();
    }
}

const SPEAKS_PROTOCOL: Heading =
    Heading::speaks_protocol("a CreateSequenceResponse with an Identifier");
