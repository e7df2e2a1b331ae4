use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

/// A set of message numbers, kept as sorted ranges that neither touch nor overlap.
///
/// It never forgets a member, so whoever fills it from a peer's input bounds
/// [`range_count`](Self::range_count).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeSet(Vec<(u64, u64)>);

impl RangeSet {
    /// The empty set.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds one number.
    pub fn insert(&mut self, number: u64) {
        self.insert_range(number..=number);
    }

    /// Adds every number in `range`.
    pub fn insert_range(&mut self, range: RangeInclusive<u64>) {
        let (low, high) = range.into_inner();
        if low > high {
            return;
        }
        let from = self.0.partition_point(|&(_, end)| end.saturating_add(1) < low);
        let to = self.0.partition_point(|&(start, _)| start <= high.saturating_add(1));
        if from < to {
            self.0[from] = (low.min(self.0[from].0), high.max(self.0[to - 1].1));
            self.0.drain(from + 1..to);
        } else {
            self.0.insert(from, (low, high));
        }
    }

    /// Takes one number out.
    pub fn remove(&mut self, number: u64) {
        self.remove_range(number..=number);
    }

    /// Takes every number in `range` out.
    pub fn remove_range(&mut self, range: RangeInclusive<u64>) {
        let (low, high) = range.into_inner();
        let from = self.0.partition_point(|&(_, end)| end < low);
        let to = self.0.partition_point(|&(start, _)| start <= high);
        if low > high || from >= to {
            return;
        }
        let (start, end) = (self.0[from].0, self.0[to - 1].1);
        let below = (start < low).then(|| (start, low - 1));
        let above = (end > high).then(|| (high + 1, end));
        self.0.splice(from..to, below.into_iter().chain(above));
    }

    /// The members that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        // Either set may come from a peer, so ranges are only ever appended, never moved.
        let mut rest = Self::new();
        for &(start, end) in &self.0 {
            rest.0.push((start, end));
            let cuts = &other.0[other.0.partition_point(|&(_, high)| high < start)..];
            for &(low, high) in cuts.iter().take_while(|&&(low, _)| low <= end) {
                rest.remove_range(low.max(start)..=high);
            }
        }
        rest
    }

    /// The members that are also in `other`.
    pub fn intersection(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }

    /// Whether `number` is a member.
    pub fn contains(&self, number: u64) -> bool {
        self.end_of_run(number).is_some()
    }

    /// The last number of the unbroken run that holds `number`.
    pub fn end_of_run(&self, number: u64) -> Option<u64> {
        let &(start, end) = self.0.get(self.0.partition_point(|&(_, end)| end < number))?;
        (start <= number).then_some(end)
    }

    /// The first number from `number` on that is no member; 2^64-1 if there is none.
    pub fn next_missing(&self, number: u64) -> u64 {
        self.end_of_run(number).map_or(number, |end| end.saturating_add(1))
    }

    /// The numbers from `first` up to the highest member that are no members.
    pub fn gaps(&self, first: u64) -> Self {
        self.last().map(|last| first..=last).into_iter().collect::<Self>().without(self)
    }

    /// The lowest member.
    pub fn first(&self) -> Option<u64> {
        self.0.first().map(|&(start, _)| start)
    }

    /// The highest member.
    pub fn last(&self) -> Option<u64> {
        self.0.last().map(|&(_, end)| end)
    }

    /// Whether there is no member.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many members there are, up to 2^64-1.
    pub fn len(&self) -> u64 {
        self.0.iter().fold(0, |sum, (start, end)| sum.saturating_add(end - start).saturating_add(1))
    }

    /// How many separate ranges the members form.
    pub fn range_count(&self) -> usize {
        self.0.len()
    }

    /// The ranges, lowest first.
    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = RangeInclusive<u64>> + '_ {
        self.0.iter().map(|&(start, end)| start..=end)
    }

    /// The members, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = u64> + '_ {
        self.ranges().flatten()
    }
}

impl FromIterator<RangeInclusive<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u64>>>(ranges: I) -> Self {
        // Sorted first, each insertion appends: ranges in a hostile order cost no more.
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_unstable_by_key(|range| *range.start());
        let mut set = Self::new();
        ranges.into_iter().for_each(|range| set.insert_range(range));
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn two_large_sets_are_subtracted_range_by_range() {
        let set = |offset: u64, length: u64| -> RangeSet {
            (0..300_000).map(|n| n * 4 + offset..=n * 4 + offset + length - 1).collect()
        };
        assert!(set(0, 3).without(&set(1, 1)).iter().eq((0..600_000).map(|n| n * 2)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn agrees_with_a_plain_set_at_both_ends_of_the_number_line(
            base in prop::sample::select(vec![0, u64::MAX - 31]),
            steps in prop::collection::vec((any::<bool>(), 0..32u64, 0..32u64), 0..24),
        ) {
            let (mut set, mut model) = (RangeSet::new(), BTreeSet::new());
            for (add, low, high) in steps {
                let (range, before, model_before) = (base + low..=base + high, set.clone(), model.clone());
                if add {
                    set.insert_range(range.clone());
                    model.extend(range);
                } else {
                    set.remove_range(range.clone());
                    model.retain(|number| !range.contains(number));
                }
                prop_assert!(set.iter().eq(model.iter().copied()));
                prop_assert_eq!(set.len(), model.len() as u64);
                prop_assert!(set.0.windows(2).all(|pair| pair[0].1 + 1 < pair[1].0));
                prop_assert!((base..=base + 31).all(|n| set.contains(n) == model.contains(&n)));
                prop_assert!(set.without(&before).iter().eq(model.difference(&model_before).copied()));
                prop_assert!(set.intersection(&before).iter().eq(model.intersection(&model_before).copied()));
                let gaps = set.last().into_iter().flat_map(|last| base..=last).filter(|n| !model.contains(n));
                prop_assert!(set.gaps(base).iter().eq(gaps));
            }
        }
    }
}
