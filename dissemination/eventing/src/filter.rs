//! Which events a subscriber wants.

use std::borrow::Cow;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use soapbridge_common::uri::is_within;
use soapbridge_soap::addressing::Headers;
use soapbridge_soap::xml::{Element, Escaped, Excerpt};
use soapbridge_soap::{Content, Fault, Version, Writer};
use soapbridge_xpath::{Context, Error, Tree, XPath};

use crate::Dialect;

/// A subscription's filter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Filter {
    /// Events whose action is one of these, or lies below one.
    Actions(Vec<String>),
    /// Events for which this is true. In 2011/03 it sees the event as a document of its own; in
    /// 2004/08 it starts at the envelope.
    XPath(XPath),
}

/// An event as filters see it. It is parsed at most once for each dialect and SOAP version, however many look.
#[derive(Debug, Default)]
pub struct Subject([[OnceLock<Result<Tree, Error>>; 2]; 3]);

impl Filter {
    pub(crate) fn read(element: Element<'_>, dialect: Dialect) -> Result<Self, Fault> {
        let language = element.attribute("Dialect").unwrap_or(XPATH[0].into());
        let (text, is_among) = (element.text(), |known: [&str; 2]| {
            known.iter().any(|uri| uri.eq_ignore_ascii_case(&language))
        });
        let unusable = |why: String| {
            dialect.fault(
                "InvalidMessage",
                "CannotProcessFilter",
                format!("the filter will not do: {why}"),
            )
        };
        if is_among(XPATH) {
            XPath::new(&text, element.scope())
                .map(Self::XPath)
                .map_err(|error| unusable(error.to_string()))
        } else if is_among(ACTIONS) && (1..=LONGEST_ACTIONS).contains(&text.len()) {
            Ok(Self::Actions(text.split_whitespace().map(Into::into).collect()))
        } else if is_among(ACTIONS) {
            Err(unusable(format!("list 1 to {LONGEST_ACTIONS} bytes of actions")))
        } else {
            let (name, namespace) = ("FilteringRequestedUnavailable", dialect.namespace());
            let detail = XPATH.iter().chain(&ACTIONS).map(|uri| {
                format!(
                    "<wse:SupportedDialect xmlns:wse=\"{namespace}\">{uri}</wse:SupportedDialect>"
                )
            });
            let reason = format!(
                "filters in {} are not understood; use XPath 1.0 or DPWS actions",
                Excerpt(&language)
            );
            Err(dialect.fault(name, name, reason).with_detail(String::from_iter(detail)))
        }
    }

    pub(crate) fn to_xml(&self, dialect: Dialect) -> String {
        let (language, text, namespaces) = match self {
            Self::Actions(actions) => {
                (ACTIONS[usize::from(dialect != Dialect::Submission)], actions.join(" "), &[][..])
            }
            Self::XPath(path) => {
                (dialect.pick(XPATH[0], XPATH[1]), path.text().to_owned(), path.namespaces())
            }
        };
        // The expression may have another use for `wse`.
        let mut name = String::from("wse");
        while namespaces.iter().any(|(prefix, _)| *prefix == name) {
            name.push('_');
        }
        let declare =
            |(prefix, uri): &(String, String)| format!(" xmlns:{prefix}=\"{}\"", Escaped(uri));
        let own = (name != "wse").then(|| (name.clone(), dialect.namespace().to_owned()));
        let declarations = String::from_iter(namespaces.iter().chain(&own).map(declare));
        format!(
            "<{name}:Filter{declarations} Dialect=\"{language}\">{}</{name}:Filter>",
            Escaped(&text)
        )
    }

    /// Whether the event with `action` and `content` passes. `subject` must serve that event alone.
    pub fn admits(
        &self,
        dialect: Dialect,
        soap: Version,
        action: &str,
        content: &Content,
        subject: &Subject,
    ) -> Result<bool, Error> {
        match self {
            Self::Actions(wanted) => {
                Ok(wanted.iter().any(|wanted| wanted == action || is_within(action, wanted)))
            }
            Self::XPath(path) => {
                let tree = subject.0[dialect as usize][usize::from(soap == Version::Soap12)]
                    .get_or_init(|| Tree::parse(&document(dialect, soap, action, content)));
                let context = dialect.pick(Context::Element, Context::Root);
                path.is_true(tree.as_ref().map_err(Clone::clone)?, context)
            }
        }
    }
}

/// The event as its subscriber would get it.
fn document(dialect: Dialect, soap: Version, action: &str, content: &Content) -> String {
    if dialect == Dialect::W3c {
        let envelope = content.to_envelope().ok();
        let event = envelope.as_ref().and_then(|envelope| envelope.payload());
        return event.map_or_else(|| "<empty/>".into(), Element::to_standalone);
    }
    let content = content.to_version(soap).unwrap_or(Cow::Borrowed(content));
    let (mut writer, mut headers) =
        (Writer::carrying(&content), Headers::new(dialect.addressing()));
    headers.action = Some(action.to_owned());
    headers.write(&mut writer, false);
    writer.into_text()
}

const XPATH: [&str; 2] = [
    "http://www.w3.org/TR/1999/REC-xpath-19991116",
    "http://www.w3.org/2011/03/ws-evt/Dialects/XPath10",
];
const ACTIONS: [&str; 2] = [
    "http://schemas.xmlsoap.org/ws/2006/02/devprof/Action",
    "http://docs.oasis-open.org/ws-dd/ns/dpws/2009/01/Action",
];
/// Each is compared with every event.
const LONGEST_ACTIONS: usize = 16 << 10;
