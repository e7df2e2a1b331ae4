//! Rules that come from XML, the schema and SOAP.

use soapbridge_soap::Code;
use soapbridge_soap::xml::Element;

use super::reply::bounds_of;
use super::sender::{Pattern, Sender};
use super::{NAMESPACE, Rule};
use crate::rule::{Verdict, fail, not_applicable, require};
use crate::style::{Style, unknown_mandatory_header};
use crate::wire::Answer;

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "response-schema",
            "a Response of extensions, then replies with a groupId and sound ranges",
            |sender| Box::pin(response_schema(sender)),
        ),
        Rule::must("response-must-understand", "mustUnderstand on the Response header", |sender| {
            Box::pin(response_is_mandatory(sender))
        }),
        Rule::must(
            "other-prefixes",
            "a message is acknowledged whatever its namespace prefixes",
            |sender| Box::pin(written_in(sender, Style::OtherPrefixes)),
        ),
        Rule::should(
            "extensions-ignored",
            "an unknown element is ignored where the schema allows it",
            |sender| Box::pin(written_in(sender, Style::Extended)),
        ),
        Rule::must(
            "must-understand",
            "a MustUnderstand fault, and no acknowledgement, for an unknown mandatory header",
            |sender| Box::pin(must_understand(sender)),
        ),
    ]
}

async fn response_schema(sender: &mut Sender<'_>) -> Verdict {
    let answer = answer_with_response(sender).await?;
    answer.headers(NAMESPACE, "Response").try_for_each(|response| {
        let entries = own_children(response)?;
        entries.into_iter().try_for_each(check_entry)
    })
}

fn check_entry(entry: Element<'_>) -> Verdict {
    require(entry.attribute("groupId").is_some(), format!("{} without groupId", entry.name()))?;
    match entry.name() {
        "NonSequenceReply" => Ok(()),
        "SequenceReplies" => own_children(entry)?.into_iter().try_for_each(|range| {
            let is_sound = bounds_of(range).is_some_and(|(from, to)| from <= to);
            require(range.name() == "ReplyRange" && is_sound, range.outer_xml())
        }),
        other => fail(format!("{other} in Response")),
    }
}

/// The children after any extensions, of which there must be one or more, and no other extension.
fn own_children(parent: Element<'_>) -> Verdict<Vec<Element<'_>>> {
    let is_foreign = |child: &Element<'_>| child.namespace() != NAMESPACE;
    let children: Vec<_> = parent.children().skip_while(is_foreign).collect();
    require(!children.is_empty(), format!("an empty {}", parent.name()))?;
    require(!children.iter().any(is_foreign), format!("a late extension in {}", parent.name()))?;
    Ok(children)
}

async fn response_is_mandatory(sender: &mut Sender<'_>) -> Verdict {
    let answer = answer_with_response(sender).await?;
    let is_mandatory = |block| answer.envelope().is_some_and(|whole| whole.must_understand(block));
    let all_are = answer.headers(NAMESPACE, "Response").all(is_mandatory);
    require(all_are, "a Response without mustUnderstand")
}

async fn answer_with_response(sender: &mut Sender<'_>) -> Verdict<Answer> {
    let answer = match sender.pattern {
        Pattern::Response => sender.send(Some(0)).await?,
        Pattern::Poll => {
            sender.deliver_if_supported(0).await?;
            sender.poll().await?
        }
    };
    if answer.headers(NAMESPACE, "Response").next().is_none() {
        return not_applicable("no Response came");
    }
    Ok(answer)
}

async fn written_in(sender: &mut Sender<'_>, style: Style) -> Verdict {
    sender.style = style;
    sender.deliver(None).await
}

async fn must_understand(sender: &mut Sender<'_>) -> Verdict {
    let headers = sender.request_header(None) + &unknown_mandatory_header(sender.wire.soap);
    let answer = sender.send_with_headers(None, &headers).await?;
    sender.ask().await?;
    require(!sender.group.is_acknowledged(None), "an acknowledgement")?;
    // The response to a one-way message need not carry the fault.
    let may_be_silent = sender.pattern == Pattern::Poll && answer.fault().is_none();
    let is_faulted = answer.fault().is_some_and(|fault| fault.code() == Code::MustUnderstand);
    require(is_faulted || may_be_silent, answer)
}
