//! A `SequenceAcknowledgement` as it was written, right or wrong.

use std::fmt::{self, Display};

use soapbridge_soap::xml::Element;

pub(super) struct Ack {
    /// The local names of the children, with `*` for an extension.
    children: Vec<String>,
    /// `Lower` and `Upper` of each range that has numbers for both.
    pub(super) ranges: Vec<(u64, u64)>,
}

impl Ack {
    pub(super) fn read(header: Element<'_>) -> Self {
        let name = |child: Element<'_>| {
            if child.namespace() == header.namespace() { child.name() } else { "*" }.to_owned()
        };
        let bounds = |range: Element<'_>| {
            Some((range.attribute("Lower")?.parse().ok()?, range.attribute("Upper")?.parse().ok()?))
        };
        Self {
            children: header.children().map(name).collect(),
            ranges: header.children_named(RANGE).filter_map(bounds).collect(),
        }
    }

    pub(super) fn covers(&self, number: u64) -> bool {
        self.ranges.iter().any(|&(lower, upper)| (lower..=upper).contains(&number))
    }

    pub(super) fn has(&self, child: &str) -> bool {
        self.children.iter().any(|name| name == child)
    }

    /// Whether every range has both bounds, the right way round, and shares no number.
    pub(super) fn has_sound_ranges(&self) -> bool {
        let mut ranges = self.ranges.clone();
        ranges.sort_unstable();
        ranges.len() == self.children.iter().filter(|name| *name == RANGE).count()
            && ranges.iter().all(|(lower, upper)| lower <= upper)
            && ranges.iter().zip(ranges.iter().skip(1)).all(|(one, next)| one.1 < next.0)
    }

    /// Whether each child is in one of `places`, and none comes after a child of a later place.
    pub(super) fn is_ordered(&self, places: &[&[&str]]) -> bool {
        let place = |name: &String| places.iter().position(|place| place.contains(&name.as_str()));
        let places: Option<Vec<_>> = self.children.iter().map(place).collect();
        places.is_some_and(|places| places.is_sorted())
    }
}

impl Display for Ack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an acknowledgement of {}", self.children.join(", "))?;
        self.ranges.iter().try_for_each(|(lower, upper)| write!(f, " [{lower}-{upper}]"))
    }
}

pub(super) const RANGE: &str = "AcknowledgementRange";
