//! One document of a WSDL: what kind it is, and what it refers to.

use std::borrow::Cow;
use std::collections::HashMap;

use bytes::Bytes;
use soapbridge_soap::Limits;
use soapbridge_soap::encoding::decode_text;
use soapbridge_soap::xml::{Attribute, Document, Element, Excerpt};

use crate::namespaces::{SCHEMA, WSDL, is_policy, is_policy_namespace};

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) document: Document,
    pub(crate) kind: Kind,
    /// The number of the source for each loaded reference, as written but without its fragment.
    pub(crate) links: HashMap<String, usize>,
}

impl Source {
    /// The error says what is wrong and what to do.
    pub(crate) fn parse(bytes: Bytes, charset: Option<&str>) -> Result<Self, String> {
        // Web pages are rarely well-formed, and a syntax error would hide the real mistake.
        if is_html(&bytes) {
            return Err(format!("it is an HTML page, not a WSDL; {FIND_THE_WSDL}"));
        }
        let text = decode_text(bytes, charset).map_err(|error| error.to_string())?;
        if !text.trim_start().starts_with('<') {
            let what = if text.trim().is_empty() { "empty" } else { "not XML" };
            return Err(format!("it is {what}; {FIND_THE_WSDL}"));
        }
        let document = Document::parse(text, &Limits::default()).map_err(explain)?;
        let kind = Kind::of(document.root())?;
        check_names(document.root())?;
        Ok(Self { kind, document, links: HashMap::new() })
    }

    pub(crate) fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        let root = self.document.root();
        std::iter::once(root).chain(root.descendants())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Wsdl,
    Schema,
    Policy,
}

impl Kind {
    fn of(root: Element<'_>) -> Result<Self, String> {
        let is_attachment = |child| is_policy(child, "PolicyAttachment");
        let holds_policy = |element| is_policy(element, "Policy") || is_attachment(element);
        match (root.namespace(), root.name()) {
            (WSDL, "definitions") => Ok(Self::Wsdl),
            (SCHEMA, "schema") => Ok(Self::Schema),
            (namespace, "description") if namespace.ends_with("/wsdl") => {
                Err("it is WSDL 2.0, which is not supported; use the service's WSDL 1.1".into())
            }
            (_, "Envelope") => Err(format!("it is a SOAP message, not a WSDL; {FIND_THE_WSDL}")),
            _ if holds_policy(root) || root.children().any(holds_policy) => Ok(Self::Policy),
            _ => Err(format!(
                "its root element is {}, not WSDL 1.1's definitions; {FIND_THE_WSDL}",
                Excerpt(&format!("{root:?}"))
            )),
        }
    }
}

/// The attribute with which the element imports or includes a WSDL or a schema.
pub(crate) fn import_attribute(element: Element<'_>) -> Option<Attribute<'_>> {
    match (element.namespace(), element.name()) {
        (WSDL, "import") => plain_attribute(element, "location"),
        (SCHEMA, "import" | "include" | "redefine" | "override") => {
            plain_attribute(element, "schemaLocation")
        }
        _ => None,
    }
}

pub(crate) fn plain_attribute<'a>(element: Element<'a>, name: &str) -> Option<Attribute<'a>> {
    element.attributes().find(|attribute| attribute.qualified_name == name)
}

pub(crate) fn policy_attribute<'a>(element: Element<'a>, name: &str) -> Option<Attribute<'a>> {
    element
        .attributes()
        .find(|attribute| attribute.name == name && is_policy_namespace(attribute.namespace))
}

/// What a `PolicyReference`, or any other element's `PolicyURIs`, refers to.
pub(crate) fn policy_uris(element: Element<'_>) -> Vec<String> {
    if is_policy(element, "PolicyReference") {
        return vec![element.attribute("URI").unwrap_or_default().into_owned()];
    }
    let list = policy_attribute(element, "PolicyURIs").map(|attribute| attribute.value());
    list.unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}

/// The URI by which a policy can be referred to from anywhere.
pub(crate) fn policy_name(element: Element<'_>) -> Option<Cow<'_, str>> {
    is_policy(element, "Policy").then(|| element.attribute("Name"))?
}

/// The namespace and a portType's name are repeated in every action, which multiplies their size.
fn check_names(root: Element<'_>) -> Result<(), String> {
    let names = root.children().filter_map(|child| child.attribute("name"));
    if names.chain(root.attribute("targetNamespace")).any(|name| name.len() > LONGEST_NAME) {
        return Err(format!("a name in it is longer than {LONGEST_NAME} bytes; shorten it"));
    }
    Ok(())
}

fn is_html(bytes: &[u8]) -> bool {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]).to_ascii_lowercase();
    let start = start.trim_start_matches('\u{FEFF}').trim_start();
    ["<!doctype html", "<html", "<head", "<body", "<h1"].iter().any(|tag| start.starts_with(tag))
}

/// The parser's own advice is about SOAP messages and their settings, which do not apply here.
fn explain(error: soapbridge_soap::Error) -> String {
    use soapbridge_soap::Error::{Dtd, TooDeep, TooManyAttributes};
    match error {
        Dtd => "it has a DTD, which is not allowed; use a copy without the DOCTYPE".into(),
        TooDeep(limit) => format!("its elements nest more than {limit} deep; use a simpler copy"),
        TooManyAttributes(limit) => {
            format!("an element has more than {limit} attributes; use a simpler copy")
        }
        other => other.to_string(),
    }
}

const LONGEST_NAME: usize = 1024;
const FIND_THE_WSDL: &str = "a service usually publishes its WSDL at its address followed by ?wsdl";
