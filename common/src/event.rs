/// What a sender tells whoever gave it its messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The receiver has taken over this message.
    Delivered(u64),
    /// This message will not be sent again, for the reason given.
    Failed(u64, String),
    /// The sequence or group is over. Messages that had no event need a new one.
    Ended(Ending),
}

/// How a sequence or group ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// What went wrong, if anything did.
    pub problem: Option<String>,
    /// How many of the messages left over may have arrived, so that sending them repeats them.
    pub possible_repeats: u64,
    /// How many messages count as delivered on the word of HTTP alone.
    pub unacknowledged: u64,
}
