//! Rules on CreateSequence and its response.

use std::time::Duration;

use super::source::Source;
use super::{Rule, duration};
use crate::RmVersion;
use crate::rule::{Driver, Verdict, fail, not_applicable, require};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "create-identifier",
            "an absolute URI as Identifier, and another one for the next sequence",
            |source| Box::pin(identifier(source)),
        ),
        Rule::must(
            "create-relates-to",
            "the request's MessageID as RelatesTo of CreateSequenceResponse",
            |source| Box::pin(relates_to(source)),
        ),
        Rule::must(
            "create-action",
            "the WS-RM namespace and /CreateSequenceResponse as the response's Action",
            |source| Box::pin(action(source)),
        ),
        Rule::must(
            "expires-not-extended",
            "no Expires, or one of at most the hour that was asked for",
            |source| Box::pin(expires_not_extended(source)),
        ),
        Rule::must(
            "expires-zero-means-never",
            "a sequence with an Expires of PT0S still takes a message two seconds later",
            |source| Box::pin(expires_zero(source)),
        ),
        Rule::must(
            "offer-answered",
            "for an Offer, Accept with AcksTo, or CreateSequenceRefused, or in 1.1 no Accept",
            |source| Box::pin(offer(source)),
        ),
    ]
}

async fn identifier(source: &mut Source<'_>) -> Verdict {
    source.start(0).await?;
    let first = source.identifier().to_owned();
    require(is_absolute_uri(&first), format!("the Identifier {first}"))?;
    source.tidy().await;
    source.start(0).await?;
    require(source.identifier() != first, format!("{first} twice"))
}

fn is_absolute_uri(text: &str) -> bool {
    text.split_once(':').is_some_and(|(scheme, _)| {
        scheme.starts_with(|first: char| first.is_ascii_alphabetic())
            && scheme.chars().all(|next| next.is_ascii_alphanumeric() || "+-.".contains(next))
    })
}

async fn relates_to(source: &mut Source<'_>) -> Verdict {
    let found = response_header(source, "RelatesTo").await?;
    require(found == source.message_id, format!("the RelatesTo {found}"))
}

async fn action(source: &mut Source<'_>) -> Verdict {
    let found = response_header(source, "Action").await?;
    require(found == source.action("CreateSequenceResponse"), format!("the Action {found}"))
}

async fn response_header(source: &mut Source<'_>, name: &str) -> Verdict<String> {
    let answer = source.request_sequence(None).await?;
    require(source.created(&answer).is_some(), &answer)?;
    source.addressing_header(&answer, name).map_or_else(|| fail(format!("no {name}")), Ok)
}

async fn expires_not_extended(source: &mut Source<'_>) -> Verdict {
    match granted_seconds(source, "PT1H").await? {
        Some(0.0) => fail("an Expires of zero, which means never"),
        Some(seconds) => require(seconds <= 3600.0, format!("an Expires of {seconds} seconds")),
        // To say nothing can be read as agreeing.
        None => Ok(()),
    }
}

async fn expires_zero(source: &mut Source<'_>) -> Verdict {
    let granted = granted_seconds(source, "PT0S").await?;
    if granted.is_some_and(|seconds| seconds > 0.0 && seconds < 60.0) {
        return not_applicable("the endpoint grants less than a minute");
    }
    // Long enough for a clock that counts whole seconds.
    if !source.wire.wait(Duration::from_secs(2)).await {
        return not_applicable("there is no timer to wait with");
    }
    source.send_accepted(1).await?;
    source.expect_acknowledged(1).await
}

async fn granted_seconds(source: &mut Source<'_>, asked: &str) -> Verdict<Option<f64>> {
    let answer = source.request_sequence(Some(asked)).await?;
    if source.is_fault(&answer, "CreateSequenceRefused") {
        return not_applicable(format!("the endpoint refuses an Expires of {asked}"));
    }
    let Some(response) = source.created(&answer) else { return fail(answer) };
    let Some(granted) = response.child("Expires") else { return Ok(None) };
    match duration::seconds(&granted.text()) {
        None => fail(format!("an Expires of \"{}\"", granted.text())),
        seconds => Ok(seconds),
    }
}

async fn offer(source: &mut Source<'_>) -> Verdict {
    let answer = source.request_sequence_with_offer().await?;
    let Some(response) = source.created(&answer) else {
        return require(source.is_fault(&answer, "CreateSequenceRefused"), &answer);
    };
    let Some(accept) = response.child("Accept") else {
        return require(source.version == RmVersion::V11, "a new sequence, but no Accept");
    };
    let mut parts = accept.child("AcksTo").into_iter().flat_map(|acks_to| acks_to.children());
    let has_address = parts.any(|part| part.name() == "Address" && !part.text().is_empty());
    require(has_address, "an Accept with no address in AcksTo")
}
