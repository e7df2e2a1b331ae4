//! Rules on the six faults for malformed headers.
//!
//! The causes of the faults overlap, so each rule also takes the general InvalidRequest.

use super::sender::{Pattern, Sender};
use super::{NAMESPACE, Rule};
use crate::rule::{Verdict, fail, not_applicable, require};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "invalid-request",
            "InvalidRequest for a Request without ExpiryTime",
            |sender| Box::pin(request(sender)),
        ),
        Rule::must(
            "invalid-message-id",
            "InvalidMessageId for a number that is not a number",
            |sender| Box::pin(message_id(sender)),
        ),
        Rule::must(
            "invalid-message-parameters",
            "InvalidMessageParameters for both groupExpiryTime and groupMaxIdleDuration",
            |sender| Box::pin(parameters(sender)),
        ),
        Rule::must(
            "invalid-reply-pattern",
            "InvalidReplyPattern for an unknown pattern",
            |sender| Box::pin(reply_pattern(sender)),
        ),
        Rule::must(
            "invalid-expiry-time",
            "InvalidExpiryTime for an ExpiryTime that is not a time",
            |sender| Box::pin(expiry_time(sender)),
        ),
        Rule::must(
            "invalid-poll-request",
            "a fault for a PollRequest without RefToMessageIds",
            |sender| Box::pin(poll_request(sender)),
        ),
    ]
}

async fn request(sender: &mut Sender<'_>) -> Verdict {
    let expiry = format!("<wsr:ExpiryTime>{}</wsr:ExpiryTime>", sender.group.expiry);
    let header = sender.request_header(None).replace(&expiry, "");
    expect_fault(sender, None, &header, "InvalidExpiryTime", Reporting::Due).await
}

async fn message_id(sender: &mut Sender<'_>) -> Verdict {
    let header = sender.request_header(Some(0)).replace(r#"number="0""#, r#"number="first""#);
    expect_fault(sender, Some(0), &header, "InvalidMessageId", Reporting::Optional).await
}

async fn parameters(sender: &mut Sender<'_>) -> Verdict {
    let both = format!(r#"groupExpiryTime="{}" groupMaxIdleDuration"#, sender.group.expiry);
    let header = sender.request_header(Some(0)).replace("groupMaxIdleDuration", &both);
    expect_fault(sender, Some(0), &header, "InvalidMessageParameters", Reporting::Due).await
}

async fn reply_pattern(sender: &mut Sender<'_>) -> Verdict {
    let value = format!(">{}<", sender.pattern.name());
    let header = sender.request_header(None).replace(&value, ">Pigeon<");
    expect_fault(sender, None, &header, "InvalidReplyPattern", Reporting::Optional).await
}

async fn expiry_time(sender: &mut Sender<'_>) -> Verdict {
    let header = sender.request_header(None).replace(&sender.group.expiry, "tomorrow");
    expect_fault(sender, None, &header, "InvalidExpiryTime", Reporting::Due).await
}

async fn poll_request(sender: &mut Sender<'_>) -> Verdict {
    let answer = sender.poll_with("").await?;
    // A reply needs a group, and this poll names none, so any fault will do.
    let mut replies = answer.headers(NAMESPACE, "Response").flat_map(|all| all.descendants());
    let has_code = replies.any(|reply| reply.attribute("fault").is_some());
    require(has_code || answer.is_refusal(), &answer)
}

/// Whether a message leaves the endpoint the means to report its fault in a Response header.
#[derive(PartialEq)]
enum Reporting {
    Due,
    /// The message's identity or its way back is what is broken.
    Optional,
}

async fn expect_fault(
    sender: &mut Sender<'_>,
    number: Option<u64>,
    header: &str,
    fitting: &str,
    reporting: Reporting,
) -> Verdict {
    let answer = sender.send_with_headers(number, header).await?;
    sender.ask().await?;
    sender.group.require_support()?;
    for reply in &sender.group.replies {
        let Some(code) = &reply.fault else { return fail("an acknowledgement") };
        let fits = reply.is_fault("InvalidRequest") || reply.is_fault(fitting);
        require(fits, format!("the fault {code}"))?;
    }
    if !sender.group.replies.is_empty() {
        Ok(())
    } else if reporting == Reporting::Due && sender.pattern == Pattern::Response {
        fail(format!("{answer}, and no fault code in a Response header"))
    } else if answer.is_refusal() {
        Ok(())
    } else {
        not_applicable("the endpoint says nothing, and may have no way to")
    }
}
