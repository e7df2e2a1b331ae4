//! A second opinion on XML, from a parser that shares no code with soapbridge's.

use roxmltree::{Document, Node};

/// Whether there is a second opinion on `text`. roxmltree refuses elements with the prefix `xml`,
/// which XML allows.
pub fn can_judge(text: &str) -> bool {
    !text.contains("<xml:")
}

/// Parses `text`, which must be well-formed.
pub fn parse_independently(text: &str) -> Document<'_> {
    Document::parse(text).unwrap_or_else(|error| panic!("roxmltree: {error}: {text:?}"))
}

/// The expanded names of `node` and of all elements and attributes inside it.
pub fn expanded_names(node: Node<'_, '_>) -> Vec<String> {
    let expand = |namespace: Option<&str>, name| format!("{{{}}}{name}", namespace.unwrap_or(""));
    let mut names = Vec::new();
    for element in node.descendants().filter(Node::is_element) {
        names.push(expand(element.tag_name().namespace(), element.tag_name().name()));
        names.extend(element.attributes().map(|it| expand(it.namespace(), it.name())));
    }
    names
}
