//! Values that are mostly small, so that they meet each other, and otherwise extreme.

use std::time::Duration;

use arbitrary::{Arbitrary, Result, Unstructured};
use soapbridge_common::{RangeSet, Timestamp};

/// A message number from a peer.
#[derive(Clone, Copy, Debug)]
pub struct Number(pub u64);

impl Arbitrary<'_> for Number {
    fn arbitrary(input: &mut Unstructured<'_>) -> Result<Self> {
        let byte = u64::from(u8::arbitrary(input)?);
        Ok(Self(match byte {
            0..200 => byte % 10,
            200..232 => u8::arbitrary(input)?.into(),
            232..240 => wsrm::ROLLOVER - 4 + byte % 8,
            240..248 => u64::MAX - byte % 8,
            _ => input.arbitrary()?,
        }))
    }
}

pub fn range_set(ranges: &[(Number, Number)]) -> RangeSet {
    ranges.iter().map(|(from, to)| from.0..=to.0).collect()
}

/// A length of time from a peer.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Span(Number);

impl Span {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.0)
    }
}

/// A step of our own clock: up to a few hours, and mostly far less.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Tick(u8);

impl Tick {
    pub fn duration(self) -> Duration {
        Duration::from_millis(u64::from(self.0).pow(3))
    }
}

pub fn start() -> Timestamp {
    Timestamp::from_millis(1_900_000_000_000)
}

/// Takes out the entry that `choice` points to, if there is any.
pub fn take<T>(entries: &mut Vec<T>, choice: u8) -> Option<T> {
    usize::from(choice).checked_rem(entries.len()).map(|index| entries.remove(index))
}
