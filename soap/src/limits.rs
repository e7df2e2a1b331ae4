/// The bounds past which a message is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in a message with its attachments, after decompression. 64 MiB by default.
    pub message_size: usize,
    /// Bytes of SOAP headers. 1 MiB by default.
    pub header_size: usize,
    /// Elements inside one another. 256 by default.
    pub depth: usize,
    /// Attributes of one element, namespace declarations included. 1,000 by default.
    pub attributes: usize,
}

impl Limits {
    /// For text that has passed the real limits before.
    pub const NONE: Self = Self {
        message_size: usize::MAX,
        header_size: usize::MAX,
        depth: usize::MAX,
        attributes: usize::MAX,
    };
}

impl Default for Limits {
    fn default() -> Self {
        Self { message_size: 64 << 20, header_size: 1 << 20, depth: 256, attributes: 1000 }
    }
}
