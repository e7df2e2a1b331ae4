//! Rules that come from XML, XML Schema and SOAP.

use soapbridge_soap::Code;

use super::Rule;
use super::source::Source;
use crate::rule::{Verdict, require};
use crate::style::{Style, unknown_mandatory_header};

pub(super) fn rules<'t>() -> Vec<Rule<'t>> {
    vec![
        Rule::must(
            "other-prefixes",
            "a message is acknowledged whatever its namespace prefixes",
            |source| Box::pin(written_in(source, Style::OtherPrefixes)),
        ),
        Rule::must(
            "padded-values",
            "a message with white space around Identifier and MessageNumber is acknowledged",
            |source| Box::pin(written_in(source, Style::Padded)),
        ),
        Rule::should(
            "extensions-ignored",
            "unknown elements are ignored where the schema allows them",
            |source| Box::pin(written_in(source, Style::Extended)),
        ),
        Rule::must(
            "must-understand",
            "a MustUnderstand fault for CreateSequence with an unknown mandatory header",
            |source| Box::pin(must_understand(source)),
        ),
    ]
}

async fn written_in(source: &mut Source<'_>, style: Style) -> Verdict {
    source.style = style;
    source.start(1).await?;
    source.style = Style::Plain;
    source.expect_acknowledged(1).await
}

async fn must_understand(source: &mut Source<'_>) -> Verdict {
    source.extra_header = unknown_mandatory_header(source.wire.soap);
    let answer = source.request_sequence(None).await?;
    require(answer.fault().is_some_and(|fault| fault.code() == Code::MustUnderstand), answer)
}
