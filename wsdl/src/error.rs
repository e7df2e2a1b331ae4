/// Why a WSDL could not be loaded or understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A document is not well-formed XML, or not the kind of document that belongs there.
    #[error("cannot read {location}: {problem}")]
    Unreadable {
        /// Where the document came from.
        location: String,
        /// What is wrong with it, and what to do.
        problem: String,
    },
    /// The root document was skipped, unreadable or never supplied.
    #[error("the WSDL at {0} was not loaded; check that it can be fetched from there")]
    NoRoot(String),
    /// [`Loader::supply`](crate::Loader::supply) was called when nothing was wanted.
    #[error("no document is wanted; call supply only after next_wanted has named one")]
    NothingWanted,
    /// The root and its imports are too many.
    #[error("the WSDL pulls in more than {0} documents; use a copy with fewer imports")]
    TooManyDocuments(usize),
    /// The root and its imports are too large.
    #[error("the WSDL and its imports are larger than {0} bytes; use a smaller copy")]
    TooLarge(usize),
    /// The WSDL describes nothing that speaks SOAP.
    #[error("the WSDL has no SOAP binding; use the WSDL that the service itself publishes")]
    NoSoapBinding,
    /// A definition that the answer depends on is in none of the documents.
    #[error("the WSDL uses the undefined {kind} \"{name}\"; {}", advice(.not_loaded))]
    Undefined {
        /// `binding`, `portType` or `policy`.
        kind: &'static str,
        /// The reference, as it was written.
        name: String,
        /// The first few imports that were not loaded, which may hold the definition.
        not_loaded: Vec<String>,
    },
    /// A policy includes itself.
    #[error("the policy \"{0}\" includes itself; remove the circular PolicyReference")]
    PolicyCycle(String),
    /// The policies would take too long to evaluate.
    #[error("the WSDL's policies nest too deeply or have too many choices; use a simpler copy")]
    PolicyTooComplex,
}

fn advice(not_loaded: &[String]) -> String {
    if not_loaded.is_empty() {
        return "correct the reference".into();
    }
    format!(
        "it may be in an import that was not loaded ({}), so save the documents as files that \
         import one another by relative paths",
        not_loaded.join(", ")
    )
}
