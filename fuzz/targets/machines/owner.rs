//! The owner of the messages behind a sending machine.

use std::collections::{BTreeMap, BTreeSet};

use soapbridge_common::Event;

#[derive(Default)]
pub struct Owner {
    /// The numbers that had no event yet, and whether each awaits a reply.
    pub open: BTreeMap<u64, bool>,
    assigned: BTreeSet<u64>,
    /// The numbers that were sent, or may have been before a restart.
    sent: BTreeSet<u64>,
    pub has_ended: bool,
}

impl Owner {
    pub fn assign(&mut self, number: u64, awaits_reply: bool) {
        assert!(self.assigned.last().is_none_or(|last| number == last + 1));
        self.assigned.insert(number);
        self.open.insert(number, awaits_reply);
    }

    pub fn send(&mut self, number: u64, at_most_once: bool) {
        assert!(self.assigned.contains(&number) && !self.has_ended, "{number} is sent unasked");
        assert!(self.sent.insert(number) || !at_most_once, "{number} is sent twice");
    }

    /// The open numbers, for the restored machine, which cannot know which were sent.
    pub fn restart(&mut self) -> BTreeMap<u64, bool> {
        self.sent.clone_from(&self.assigned);
        self.open.clone()
    }

    pub fn handle_event(&mut self, event: &Event) {
        assert!(!self.has_ended, "{event:?} follows the end");
        match event {
            Event::Delivered(number) | Event::Failed(number, _) => {
                assert!(self.open.remove(number).is_some(), "{event:?} is not the only event");
                assert!(self.sent.contains(number), "{event:?} is about an unsent message");
            }
            Event::Ended(_) => self.has_ended = true,
        }
    }

    /// The open number that `choice` points to, if there is any.
    pub fn pick(&self, choice: u8) -> Option<u64> {
        self.open.keys().nth(usize::from(choice).checked_rem(self.open.len())?).copied()
    }
}

/// A machine that yields more than this without input is taken to be spinning.
pub const MOST_OUTPUTS: usize = 10_000;
