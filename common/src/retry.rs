use std::time::Duration;

use crate::Timestamp;

/// The schedule of one protocol request, which is never on its way twice.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    not_before: Timestamp,
    is_under_way: bool,
    attempts: u32,
}

impl Retry {
    /// When the request can go, if it is `wanted` at some time.
    pub fn due(&self, wanted: Option<Timestamp>) -> Option<Timestamp> {
        wanted.filter(|_| !self.is_under_way).map(|wanted| wanted.max(self.not_before))
    }

    /// Starts an attempt if one is due, and tells whether it did.
    pub fn start(&mut self, wanted: Option<Timestamp>, now: Timestamp) -> bool {
        let is_due = self.due(wanted).is_some_and(|due| due <= now);
        self.is_under_way |= is_due;
        is_due
    }

    /// The attempt was in vain. `delay` gets the number of earlier ones that were.
    pub fn again(&mut self, now: Timestamp, delay: impl FnOnce(u32) -> Duration) {
        self.is_under_way = false;
        self.not_before = now + delay(self.attempts);
        self.attempts = self.attempts.saturating_add(1);
    }

    /// Forgets the attempts so far, and any wait that they caused.
    pub fn refresh(&mut self) {
        *self = Self { is_under_way: self.is_under_way, ..Self::default() };
    }

    /// How many attempts were in vain.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }
}
