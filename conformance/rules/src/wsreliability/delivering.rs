//! Rules on what is acknowledged, which in WS-Reliability means delivered.

use super::Rule;
use super::sender::{Pattern, Sender};
use crate::rule::{Verdict, not_applicable, require};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "lone-message-acknowledged",
            "a NonSequenceReply for a message without a number",
            |sender| Box::pin(sender.deliver(None)),
        ),
        Rule::must(
            "group-acknowledged",
            "SequenceReplies for messages 0, 1 and 2 of a group, the last marked so",
            |sender| Box::pin(group(sender)),
        ),
        Rule::must(
            "duplicate-acknowledged",
            "a duplicate of a delivered message is acknowledged again",
            |sender| Box::pin(duplicate(sender)),
        ),
        Rule::must(
            "gap-not-acknowledged",
            "after messages 0 and 2 of an ordered group, no acknowledgement of 1 or 2",
            |sender| Box::pin(gap(sender)),
        ),
        Rule::must(
            "gap-filled",
            "after messages 0, 2, 1 and 2 again of an ordered group, all are acknowledged",
            |sender| Box::pin(gap_filled(sender)),
        ),
        Rule::must(
            "last-ends-group",
            "no acknowledgement of a number above the last of a complete, ordered group",
            |sender| Box::pin(beyond_last(sender)),
        ),
        Rule::must(
            "expired-not-acknowledged",
            "no acknowledgement of a message whose ExpiryTime has passed",
            |sender| Box::pin(expired(sender)),
        ),
        Rule::must(
            "poll-acknowledges",
            "a synchronous poll reports the messages sent under the Poll pattern",
            |sender| Box::pin(poll(sender)),
        ),
        Rule::must(
            "poll-invents-nothing",
            "a poll for messages 0 to 5 acknowledges none that was never sent",
            |sender| Box::pin(poll_for_unsent(sender)),
        ),
    ]
}

async fn group(sender: &mut Sender<'_>) -> Verdict {
    sender.group.last = 2;
    for number in 0..=2 {
        sender.deliver_if_supported(number).await?;
    }
    Ok(())
}

async fn duplicate(sender: &mut Sender<'_>) -> Verdict {
    sender.deliver(None).await?;
    sender.group.replies.clear();
    sender.deliver(None).await
}

async fn gap(sender: &mut Sender<'_>) -> Verdict {
    open_gap(sender).await?;
    // Proves that the endpoint is still there, and gives it a chance to report more.
    sender.send_and_ask(Some(0)).await?;
    (1..=2).try_for_each(|number| expect_unacknowledged(sender, number))
}

async fn gap_filled(sender: &mut Sender<'_>) -> Verdict {
    open_gap(sender).await?;
    if sender.group.replies.iter().any(|reply| reply.is_fault("GroupAborted")) {
        return not_applicable("the endpoint gives up a group at a gap");
    }
    sender.deliver(Some(1)).await?;
    sender.deliver(Some(2)).await
}

async fn open_gap(sender: &mut Sender<'_>) -> Verdict {
    (sender.group.is_ordered, sender.group.last) = (true, 2);
    sender.deliver_if_supported(0).await?;
    // The endpoint may hold the request open until the gap is filled.
    let _ = sender.send(Some(2)).await;
    Ok(())
}

async fn beyond_last(sender: &mut Sender<'_>) -> Verdict {
    // With order, even an endpoint that has forgotten the group must wait for a number 0.
    sender.group.is_ordered = true;
    sender.deliver_if_supported(0).await?;
    if sender.send_and_ask(Some(1)).await.is_err() {
        sender.poll().await?;
    }
    expect_unacknowledged(sender, 1)
}

async fn expired(sender: &mut Sender<'_>) -> Verdict {
    sender.group.expiry = "2005-01-01T00:00:00Z".to_owned();
    sender.send_and_ask(None).await?;
    require(!sender.group.is_acknowledged(None), "an acknowledgement")
}

async fn poll(sender: &mut Sender<'_>) -> Verdict {
    (sender.group.pattern, sender.group.last) = (Some(Pattern::Poll), 1);
    sender.deliver_if_supported(0).await?;
    sender.deliver_if_supported(1).await
}

async fn poll_for_unsent(sender: &mut Sender<'_>) -> Verdict {
    (sender.group.pattern, sender.group.last) = (Some(Pattern::Poll), 1);
    sender.deliver_if_supported(0).await?;
    sender.poll_for(Some((0, 5))).await?;
    (1..=5).try_for_each(|number| expect_unacknowledged(sender, number))
}

fn expect_unacknowledged(sender: &Sender<'_>, number: u64) -> Verdict {
    let is_acknowledged = sender.group.is_acknowledged(Some(number));
    require(!is_acknowledged, format!("an acknowledgement of message {number}"))
}
