//! Rules on when messages are acknowledged, and how.

use super::Rule;
use super::ack::{Ack, RANGE};
use super::source::Source;
use crate::RmVersion;
use crate::rule::{Verdict, fail, not_applicable, require};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "messages-acknowledged",
            "three messages are acknowledged, at the latest when the sequence ends",
            |source| Box::pin(messages(source)),
        ),
        Rule::should(
            "ack-requested-on-message",
            "an acknowledgement in the response to a message with AckRequested",
            |source| Box::pin(requested_on_message(source)),
        ),
        Rule::should(
            "ack-requested-alone",
            "an acknowledgement in the response to AckRequested on its own",
            |source| Box::pin(requested_alone(source)),
        ),
        Rule::must(
            "ack-cumulative",
            "each acknowledgement covers all that the earlier ones did",
            |source| Box::pin(cumulative(source)),
        ),
        Rule::must(
            "ack-ranges-disjoint",
            "ranges with Lower at most Upper, which do not overlap",
            |source| Box::pin(each_ack(source, Ack::has_sound_ranges)),
        ),
        Rule::must(
            "ack-schema-order",
            "Identifier, then ranges, None or Nacks, then Final, then extensions",
            |source| Box::pin(schema_order(source)),
        ),
        Rule::must("ack-none-alone", "no None beside ranges or Nacks", |source| {
            Box::pin(none_alone(source))
        }),
        Rule::must(
            "ack-none-when-empty",
            "None in the acknowledgement of a sequence without messages",
            |source| Box::pin(none_when_empty(source)),
        ),
        Rule::must(
            "gap-not-acknowledged",
            "after messages 1 and 3, no acknowledgement of 2",
            |source| Box::pin(gap(source)),
        ),
        Rule::must(
            "gap-filled",
            "after messages 1, 3, 2 and 3 again, all three are acknowledged",
            |source| Box::pin(gap_filled(source)),
        ),
        Rule::must(
            "duplicate-tolerated",
            "after messages 1, 1 again and 2, both are acknowledged",
            |source| Box::pin(duplicate(source)),
        ),
    ]
}

async fn messages(source: &mut Source<'_>) -> Verdict {
    source.start(3).await?;
    source.expect_acknowledged(3).await
}

async fn requested_on_message(source: &mut Source<'_>) -> Verdict {
    // The second message, since 1.0 has no way to acknowledge nothing if the first is still queued.
    source.start(1).await?;
    let answer = source.send(2).await?;
    require(source.ack_in(&answer).is_some(), format!("{answer}, and no acknowledgement"))
}

async fn requested_alone(source: &mut Source<'_>) -> Verdict {
    source.start(1).await?;
    let answer = source.request_ack().await?;
    require(source.ack_in(&answer).is_some(), format!("{answer}, and no acknowledgement"))
}

async fn cumulative(source: &mut Source<'_>) -> Verdict {
    gather_acks(source).await?;
    let acks: Vec<_> = source.acks().iter().filter(|ack| !ack.has("Nack")).collect();
    if acks.len() < 2 {
        return not_applicable("fewer than two acknowledgements came");
    }
    acks.iter().zip(acks.iter().skip(1)).try_for_each(|(earlier, later)| {
        let keeps_all = (1..=3).all(|number| later.covers(number) || !earlier.covers(number));
        require(keeps_all, format!("{earlier}, then {later}"))
    })
}

async fn schema_order(source: &mut Source<'_>) -> Verdict {
    let places: &[&[&str]] = match source.version {
        RmVersion::V10 => &[&["Identifier"], &[RANGE, "Nack"], &["*"]],
        RmVersion::V11 => &[&["Identifier"], &[RANGE, "None", "Nack"], &["Final"], &["*"]],
    };
    each_ack(source, |ack| ack.is_ordered(places)).await
}

async fn none_alone(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    each_ack(source, |ack| !(ack.has("None") && (ack.has(RANGE) || ack.has("Nack")))).await
}

async fn none_when_empty(source: &mut Source<'_>) -> Verdict {
    source.only_in(RmVersion::V11)?;
    source.start(0).await?;
    source.request_ack().await?;
    source.end().await?;
    judge_acks(source, |ack| !ack.has(RANGE) && (ack.has("None") || ack.has("Nack")))
}

async fn gap(source: &mut Source<'_>) -> Verdict {
    source.start(1).await?;
    source.send_regardless(3).await;
    source.request_ack().await?;
    if source.acks().is_empty() {
        source.end().await?;
    }
    judge_acks(source, |ack| !ack.covers(2))
}

async fn gap_filled(source: &mut Source<'_>) -> Verdict {
    source.start(1).await?;
    // Even the response to 2 may be held, while the endpoint works off what waited behind it.
    for number in [3, 2, 3] {
        source.send_regardless(number).await;
    }
    source.expect_acknowledged(3).await
}

async fn duplicate(source: &mut Source<'_>) -> Verdict {
    source.start(1).await?;
    // The standard does not say how a duplicate is answered.
    source.send(1).await?;
    source.send_accepted(2).await?;
    source.expect_acknowledged(2).await
}

async fn each_ack(source: &mut Source<'_>, is_right: impl Fn(&Ack) -> bool) -> Verdict {
    gather_acks(source).await?;
    judge_acks(source, is_right)
}

/// Runs a whole sequence, with a duplicate to tempt the endpoint into listing a number twice.
async fn gather_acks(source: &mut Source<'_>) -> Verdict {
    source.start(3).await?;
    source.send(2).await?;
    source.request_ack().await?;
    source.end().await
}

fn judge_acks(source: &Source<'_>, is_right: impl Fn(&Ack) -> bool) -> Verdict {
    if source.acks().is_empty() {
        return not_applicable("no acknowledgement came");
    }
    source.acks().iter().find(|ack| !is_right(ack)).map_or(Ok(()), fail)
}
