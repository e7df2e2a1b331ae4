//! Rules on CloseSequence, LastMessage and TerminateSequence.

use super::Rule;
use super::source::Source;
use crate::RmVersion;
use crate::rule::{Verdict, fail, not_applicable, require};
use crate::wire::Answer;

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "close-response",
            "a CloseSequenceResponse with the Identifier, its Action and RelatesTo",
            |source| Box::pin(close_response(source)),
        ),
        Rule::must(
            "close-final-ack",
            "an acknowledgement with Final in the response to CloseSequence",
            |source| Box::pin(final_ack(source)),
        ),
        Rule::must(
            "closed-accepts-nothing",
            "no acknowledgement of a message that first arrives after CloseSequence",
            |source| Box::pin(closed_accepts_nothing(source)),
        ),
        Rule::should(
            "sequence-closed-fault",
            "a SequenceClosed fault for a new message after CloseSequence",
            |source| Box::pin(sequence_closed(source)),
        ),
        Rule::must(
            "last-message-acknowledged",
            "the empty LastMessage is acknowledged like any other",
            |source| Box::pin(last_message(source)),
        ),
        Rule::should(
            "last-message-number-exceeded",
            "a LastMessageNumberExceeded fault for a number above LastMessage",
            |source| Box::pin(last_exceeded(source)),
        ),
        Rule::must(
            "terminate-response",
            "in 1.1 a TerminateSequenceResponse with the Identifier, its Action and RelatesTo; \
             in 1.0 no fault",
            |source| Box::pin(terminate_response(source)),
        ),
        Rule::should(
            "terminated-sequence-fault",
            "UnknownSequence, SequenceTerminated or the like for a message after TerminateSequence",
            |source| Box::pin(terminated(source)),
        ),
    ]
}

async fn close_response(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.start(1).await?;
    let answer = source.close().await?;
    expect_response(source, &answer, "CloseSequenceResponse")
}

async fn final_ack(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.start(1).await?;
    let answer = source.close().await?;
    match source.ack_in(&answer) {
        Some(ack) => require(ack.has("Final"), ack),
        None => fail(format!("{answer}, and no acknowledgement")),
    }
}

async fn closed_accepts_nothing(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.start(1).await?;
    source.lose(2);
    if source.close().await?.is_refusal() {
        return not_applicable("the endpoint does not close a sequence that lacks a message");
    }
    source.send(2).await?;
    source.request_ack().await?;
    source.terminate().await?;
    require(!source.is_acknowledged(2), "an acknowledgement of message 2")
}

async fn sequence_closed(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.start(1).await?;
    source.close().await?;
    let answer = source.send_surplus(2).await?;
    require(source.is_fault(&answer, "SequenceClosed"), answer)
}

async fn last_message(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V10)?;
    source.start(1).await?;
    source.send_last().await?;
    source.expect_acknowledged(2).await
}

async fn last_exceeded(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V10)?;
    source.start(1).await?;
    source.send_last().await?;
    let answer = source.send_surplus(3).await?;
    require(source.is_fault(&answer, "LastMessageNumberExceeded"), answer)
}

async fn terminate_response(source: &mut Source<'_>) -> Verdict {
    let answer = run_to_termination(source).await?;
    match source.version {
        RmVersion::V10 => require(!answer.is_refusal(), answer),
        RmVersion::V11 => expect_response(source, &answer, "TerminateSequenceResponse"),
    }
}

async fn terminated(source: &mut Source<'_>) -> Verdict {
    run_to_termination(source).await?;
    let answer = source.send_surplus(3).await?;
    // The endpoint need not forget the sequence at once, so it may still know how it ended.
    let faults =
        ["UnknownSequence", "SequenceTerminated", "SequenceClosed", "LastMessageNumberExceeded"];
    require(faults.iter().any(|name| source.is_fault(&answer, name)), answer)
}

async fn run_to_termination(source: &mut Source<'_>) -> Verdict<Answer> {
    source.start(1).await?;
    match source.version {
        RmVersion::V10 => source.send_last().await?,
        RmVersion::V11 => source.close().await?,
    };
    source.terminate().await
}

fn expect_response(source: &Source<'_>, answer: &Answer, name: &str) -> Verdict {
    let Some(response) = source.body(answer, name) else { return fail(answer) };
    require(source.is_named_in(response), format!("a {name} without the sequence's Identifier"))?;
    let headers = [("Action", source.action(name)), ("RelatesTo", source.message_id.clone())];
    headers.iter().try_for_each(|(header, expected)| {
        match source.addressing_header(answer, header) {
            Some(found) => require(found == *expected, format!("the {header} {found}")),
            None => fail(format!("no {header}")),
        }
    })
}
