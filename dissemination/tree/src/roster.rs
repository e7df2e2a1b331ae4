//! The order of the list. The earlier a sink stands, the nearer to the root it is.

use std::collections::BTreeMap;

use crate::Sink;

/// Who comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// Those that have missed the fewest events lately.
    #[default]
    Reliability,
    /// Those that say that they are the most urgent.
    Urgency,
}

/// What a source has learnt of its sinks.
#[derive(Debug, Default)]
pub struct Roster {
    /// For those that have missed events lately, a weight that halves with every 16 that they confirm.
    doubts: BTreeMap<Sink, f32>,
}

impl Roster {
    /// The list of `sinks`, each of which comes with its urgency.
    pub fn list(&self, mut sinks: Vec<(Sink, u8)>, order: Order) -> Vec<Sink> {
        sinks.sort_by_cached_key(|&(sink, urgency)| {
            let (doubt, ease) =
                (self.doubts.get(&sink).map_or(0, |doubt| doubt.to_bits()), u32::from(!urgency));
            if order == Order::Reliability { (doubt, ease) } else { (ease, doubt) }
        });
        sinks.into_iter().map(|(sink, _)| sink).collect()
    }

    /// Notes which sinks missed an event.
    pub fn learn(&mut self, missed: &[Sink]) {
        self.doubts.retain(|_, doubt| {
            *doubt *= 0.958;
            *doubt > 0.001
        });
        missed.iter().for_each(|&sink| *self.doubts.entry(sink).or_default() += 1.0);
    }
}
