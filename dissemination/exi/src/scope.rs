//! The rules of XML namespaces, which both directions enforce.

use crate::strings::{ALL, NO_NAMESPACE, NO_PREFIX, Strings, XML_NAMESPACE, XML_PREFIX};
use crate::syntax::is_name;
use crate::table::{Table, grow_to};

/// The declarations in force, and the attributes of the current start tag.
pub(crate) struct Scope {
    /// Every prefix that was ever declared, whatever its namespace.
    spellings: Table,
    /// By spelling.
    bindings: Vec<Option<Binding>>,
    /// For each declaration in force, its depth, its spelling and what that meant before.
    shadowed: Vec<(usize, usize, Option<Binding>)>,
    depth: usize,
    /// Counts the start tags from 1.
    tag: usize,
    /// For each name, the last tag that had it as an attribute.
    attribute_tags: Vec<usize>,
}

impl Scope {
    pub(crate) fn new() -> Self {
        let mut spellings = Table::with_capacity(12, 48);
        spellings.intern(ALL, "");
        spellings.intern(ALL, "xml");
        let bindings =
            [NO_PREFIX, XML_PREFIX].map(|prefix| Some(Binding { prefix, tag: 0 })).into();
        let (shadowed, attribute_tags) = (Vec::new(), Vec::new());
        Self { spellings, bindings, shadowed, depth: 0, tag: 0, attribute_tags }
    }

    pub(crate) fn open(&mut self) {
        self.depth += 1;
        self.tag += 1;
    }

    pub(crate) fn close(&mut self) {
        while let Some((_, spelling, before)) = self.shadowed.pop_if(|it| it.0 == self.depth) {
            self.bindings[spelling] = before;
        }
        self.depth = self.depth.saturating_sub(1);
    }

    /// Binds the prefix with this id to the namespace of its partition.
    pub(crate) fn declare(&mut self, strings: &Strings, prefix: usize) -> Result<(), Violation> {
        let (text, uri) = (strings.prefixes.text(prefix), strings.prefixes.partition(prefix));
        if !text.is_empty() && !is_name(text) {
            return Err("a prefix is not a valid name");
        }
        if !text.is_empty() && uri == NO_NAMESPACE {
            return Err("a prefix is declared with an empty namespace");
        }
        if (text == "xml") != (uri == XML_NAMESPACE)
            || text == "xmlns"
            || strings.uris.text(uri) == "http://www.w3.org/2000/xmlns/"
        {
            return Err("a reserved prefix or namespace is declared");
        }
        let spelling = self.spellings.intern(ALL, text).id;
        let before =
            grow_to(&mut self.bindings, spelling).replace(Binding { prefix, tag: self.tag });
        if before.is_some_and(|before| before.tag == self.tag) {
            return Err("an element declares a prefix twice");
        }
        self.shadowed.push((self.depth, spelling, before));
        Ok(())
    }

    /// The id that a prefix has in the string table, under the namespace that it is bound to.
    pub(crate) fn resolve(&self, prefix: &str) -> Option<usize> {
        Some(self.bindings[self.spellings.find(ALL, prefix)?]?.prefix)
    }

    pub(crate) fn add_attribute(&mut self, name: usize) -> Result<(), Violation> {
        match std::mem::replace(grow_to(&mut self.attribute_tags, name), self.tag) == self.tag {
            true => Err("an element has an attribute twice"),
            false => Ok(()),
        }
    }
}

#[derive(Clone, Copy)]
struct Binding {
    prefix: usize,
    tag: usize,
}

/// A broken rule of XML, which makes text malformed and a stream corrupt.
pub(crate) type Violation = &'static str;

pub(crate) const UNDECLARED: Violation = "a name has a prefix that is not declared";
pub(crate) const BAD_NAME: Violation = "an element or attribute has an invalid name";
