/// Why XML could not be encoded, or a stream decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text to encode is not well-formed XML.
    #[error("the XML is not well-formed at byte {offset}: {reason}")]
    Malformed {
        /// Where the faulty markup starts.
        offset: usize,
        /// The rule that it breaks.
        reason: String,
    },
    /// The text to encode has a document type declaration.
    #[error("the XML has a DTD; remove it and expand its entities")]
    Dtd,
    /// The named element of a notification would hold a character that XML forbids.
    #[error("the notification's {0} holds a character that XML does not allow; remove it")]
    ForbiddenCharacter(&'static str),
    /// The input does not start as EXI does.
    #[error("the input is not EXI; a stream starts with the byte 0x80, or with \"$EXI\"")]
    NotExi,
    /// The header announces an options document.
    #[error(
        "the EXI header has an options document, which is not supported; encode without one, \
         bit-packed and with prefixes preserved"
    )]
    Options,
    /// The header names another version of the format.
    #[error("the stream is not of EXI 1.0; encode it with that version")]
    Version,
    /// The stream ends before its document does.
    #[error("the EXI stream ends too early; check that it is whole, and has prefixes preserved")]
    Cut,
    /// The stream stands for no well-formed document.
    #[error(
        "the EXI stream is corrupt: {0}; check that it is bit-packed, with prefixes preserved \
         and no other option"
    )]
    Corrupt(&'static str),
    /// The stream does not follow the notification's schema.
    #[error("the EXI stream is no notification packet: {0}; check the sender's version")]
    NotNotification(&'static str),
    /// The stream stands for more bytes than this limit.
    #[error("the EXI stream decodes to more than {0} bytes; raise the limit or send less")]
    TooLarge(usize),
}
