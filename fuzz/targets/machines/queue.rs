//! The driver's queue behind a receiving machine.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Queue {
    /// The number of the message in each place that is not released yet.
    places: BTreeMap<u64, u64>,
    next_place: u64,
    pub accepted: BTreeSet<u64>,
    pub released: Vec<u64>,
}

impl Queue {
    pub fn accept(&mut self, number: u64, ahead: u64) {
        assert!(self.accepted.insert(number), "{number} is accepted twice");
        assert_eq!(self.places.insert(self.next_place + ahead, number), None, "a place is taken");
    }

    pub fn release(&mut self, count: u64) {
        for _ in 0..count {
            let number = self.places.remove(&self.next_place);
            self.released.push(number.expect("a place with no message is released"));
            self.next_place += 1;
        }
    }

    pub fn is_unbroken_from(&self, first: u64) -> bool {
        self.released.iter().zip(first..).all(|(&number, expected)| number == expected)
    }
}
