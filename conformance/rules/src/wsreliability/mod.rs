//! The rules for a WS-Reliability receiver.

mod delivering;
mod faults;
mod reply;
mod sender;
mod syntax;

use self::sender::{Pattern, Sender};
use crate::report::{Outcome, Suite};
use crate::rule::{Driver, Heading, Verdict, conclude, select};
use crate::wire::Wire;
use crate::{Options, SoapVersion};

type Rule<'t> = crate::rule::Rule<Sender<'t>>;

pub(crate) async fn run(wire: Wire<'_>, options: &Options) -> Result<Vec<Suite>, String> {
    let topics = [delivering::rules, faults::rules, syntax::rules];
    let rules = topics.iter().flat_map(|rules| rules()).collect();
    let rules = select(rules, options.only.as_deref())?;

    let mut sender = Sender::new(wire);
    let verdict = find_dialect(&mut sender, &options.soap_versions()).await;
    let mut rows = vec![conclude(SPEAKS_PROTOCOL, verdict, &mut sender).await];
    let mut title = "WS-Reliability 1.1".to_owned();
    if rows.iter().all(|row| row.outcome == Outcome::Pass) {
        title += &format!(", {}, {} pattern", sender.wire.soap_name(), sender.pattern.name());
        for rule in &rules {
            rows.push(rule.apply(&mut sender).await);
        }
    }
    Ok(vec![Suite { title, rows }])
}

/// Leaves `sender` set to the first dialect in which the endpoint acknowledges a message.
async fn find_dialect(sender: &mut Sender<'_>, soap_versions: &[SoapVersion]) -> Verdict {
    let mut first_refusal = None;
    for &soap in soap_versions {
        // A one-way operation cannot use the Response pattern.
        for pattern in [Pattern::Response, Pattern::Poll] {
            sender.tidy().await;
            (sender.wire.soap, sender.pattern) = (soap, pattern);
            match sender.deliver(None).await {
                Ok(()) => return Ok(()),
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
    }
    first_refusal.map_or(Ok(()), Err)
}

const SPEAKS_PROTOCOL: Heading =
    Heading::speaks_protocol("an acknowledgement of a message, in the response or by polling");

const NAMESPACE: &str = "http://docs.oasis-open.org/wsrm/2004/06/ws-reliability-1.1.xsd";
