//! Rules on faults. The standard says that a destination MUST generate them, but only that it
//! SHOULD send them, and generating cannot be seen from outside.

use soapbridge_soap::{Code, Fault, QName};

use super::Rule;
use super::source::Source;
use crate::rule::{Verdict, fail, not_applicable, require};
use crate::wire::Answer;
use crate::{RmVersion, SoapVersion};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::should(
            "unknown-sequence-fault",
            "an UnknownSequence fault for a message in a sequence that was never created",
            |source| Box::pin(unknown_sequence(source)),
        ),
        Rule::must(
            "fault-identifier",
            "the sequence's Identifier in the detail of UnknownSequence",
            |source| Box::pin(identifier(source)),
        ),
        Rule::must(
            "fault-shape",
            "UnknownSequence as a Sender fault: the Subcode in SOAP 1.2, a SequenceFault header \
             only in SOAP 1.1",
            |source| Box::pin(shape(source)),
        ),
        Rule::must(
            "fault-action",
            "as a fault's Action, WS-RM's fault action in 1.1 and WS-Addressing's in 1.0",
            |source| Box::pin(action(source)),
        ),
        Rule::should(
            "message-number-rollover",
            "a MessageNumberRollover fault for the number 9223372036854775807",
            |source| Box::pin(rollover(source)),
        )
        .hazardous("can exhaust an endpoint's memory"),
        Rule::must("message-number-zero", "no acknowledgement of a message numbered 0", |source| {
            Box::pin(zero(source))
        }),
        Rule::should(
            "wsrm-required-fault",
            "WSRMRequired as the fault, if a message outside any sequence is refused",
            |source| Box::pin(wsrm_required(source)),
        ),
    ]
}

async fn unknown_sequence(source: &mut Source<'_>) -> Verdict {
    source.invent_sequence();
    let answer = source.send(1).await?;
    require(source.is_fault(&answer, UNKNOWN_SEQUENCE), answer)
}

async fn identifier(source: &mut Source<'_>) -> Verdict {
    let answer = provoke_fault(source).await?;
    let namespace = source.version.namespace();
    let details = answer.payload().and_then(Fault::detail_element).into_iter();
    let details = details.chain(answer.headers(namespace, "SequenceFault"));
    let is_named = details
        .flat_map(|detail| detail.descendants())
        .any(|part| part.is(namespace, "Identifier") && part.text() == source.identifier());
    // The binding of 1.0 to SOAP 1.1 has no place for the detail.
    if !is_named && (source.version, source.wire.soap) == (RmVersion::V10, SoapVersion::Soap11) {
        return not_applicable("WS-RM 1.0 asks for no detail in SOAP 1.1");
    }
    require(is_named, "a fault that does not name the sequence")
}

async fn shape(source: &mut Source<'_>) -> Verdict {
    let answer = provoke_fault(source).await?;
    let Some(fault) = answer.fault() else { return fail(answer) };
    require(fault.code() == Code::Sender, &answer)?;
    let name = QName::new(source.version.namespace(), UNKNOWN_SEQUENCE);
    let in_header = source.sequence_fault_code(&answer);
    match source.wire.soap {
        SoapVersion::Soap11 => require(in_header == Some(name), "no SequenceFault with the code"),
        SoapVersion::Soap12 => {
            require(in_header.is_none(), "a SequenceFault header in SOAP 1.2")?;
            require(fault.subcodes().first() == Some(&name), answer)
        }
    }
}

async fn action(source: &mut Source<'_>) -> Verdict {
    let answer = provoke_fault(source).await?;
    let Some(found) = source.addressing_header(&answer, "Action") else { return fail("no Action") };
    let is_right = match source.version {
        RmVersion::V11 => found == source.action("fault"),
        // 1.0 means "the default fault action", and predates the W3C's two.
        RmVersion::V10 => found
            .strip_prefix(source.addressing.namespace())
            .is_some_and(|rest| ["/fault", "/soap/fault"].contains(&rest)),
    };
    require(is_right, format!("the Action {found}"))
}

/// Gets an UnknownSequence fault, even from a stack that sends none for a one-way message.
async fn provoke_fault(source: &mut Source<'_>) -> Verdict<Answer> {
    source.invent_sequence();
    let mut answer = source.send(1).await?;
    if !source.is_fault(&answer, UNKNOWN_SEQUENCE) {
        answer = source.terminate().await?;
    }
    if source.is_fault(&answer, UNKNOWN_SEQUENCE) {
        Ok(answer)
    } else {
        not_applicable("no UnknownSequence fault came")
    }
}

async fn rollover(source: &mut Source<'_>) -> Verdict {
    // In 1.0 either side may be the one to raise it.
    source.only_in(RmVersion::V11)?;
    source.start(1).await?;
    let answer = source.send_surplus(i64::MAX.unsigned_abs()).await?;
    require(source.is_fault(&answer, "MessageNumberRollover"), answer)
}

async fn zero(source: &mut Source<'_>) -> Verdict {
    source.start(0).await?;
    // No fault is prescribed, and the endpoint may give up the sequence.
    source.send_regardless(0).await;
    source.send(1).await?;
    source.end().await?;
    // By custom, 0-0 is how 1.0 says that nothing has arrived.
    let is_custom = |upper| source.version == RmVersion::V10 && upper == 0;
    let mut ranges = source.acks().iter().flat_map(|ack| &ack.ranges);
    match ranges.find(|&&(lower, upper)| lower == 0 && !is_custom(upper)) {
        Some((lower, upper)) => fail(format!("an acknowledgement of {lower}-{upper}")),
        None => Ok(()),
    }
}

async fn wsrm_required(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.invent_sequence();
    let answer = source.send_plain().await?;
    if !answer.is_refusal() {
        return not_applicable("the endpoint does not refuse plain messages");
    }
    require(source.is_fault(&answer, "WSRMRequired"), answer)
}

const UNKNOWN_SEQUENCE: &str = "UnknownSequence";
