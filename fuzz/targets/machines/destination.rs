//! `wsrm::Destination`.

use std::collections::BTreeSet;

use arbitrary::Arbitrary;
use soapbridge_fuzz::postcard::store_and_load;
use wsrm::IncompleteSequenceBehavior::{DiscardEntireSequence, NoDiscard};
use wsrm::{Destination, Policy, Receipt, Sequence, Version};

use crate::queue::Queue;
use crate::values::{Number, start, take};

#[derive(Arbitrary, Debug)]
pub struct Script {
    is_old: bool,
    in_order: bool,
    skips_gaps: bool,
    is_all_or_nothing: bool,
    most_held: Number,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Message { number: Number, is_last: bool, withhold: bool },
    EmptyLastMessage(Number),
    Close(Option<Number>),
    Confirm(u8),
    Restart,
}

impl Script {
    pub fn run(self) {
        let mut policy = Policy::default();
        (policy.in_order, policy.skips_gaps) = (self.in_order, self.skips_gaps);
        policy.incomplete = if self.is_all_or_nothing { DiscardEntireSequence } else { NoDiscard };
        policy.most_held = self.most_held.0;
        let holds_back = self.is_all_or_nothing || (self.in_order && !self.skips_gaps);
        let version = if self.is_old { Version::V1_0 } else { Version::V1_1 };
        let mut destination = Destination::new(ID.into(), version, policy, None, start());
        let (mut queue, mut markers, mut withheld) = (Queue::default(), BTreeSet::new(), vec![]);

        for step in self.steps {
            match step {
                Step::Message { number: Number(number), is_last, withhold } => {
                    let mut header = Sequence::new(ID, number);
                    header.is_last = is_last;
                    let is_known = queue.accepted.contains(&number) || markers.contains(&number);
                    let receipt = destination.handle_message(&header);
                    assert!(!is_known || receipt == Ok(Receipt::Duplicate));
                    if let Ok(Receipt::Accepted { ahead }) = receipt {
                        assert!(!destination.is_closed());
                        queue.accept(number, ahead);
                        if withhold {
                            destination.withhold(number);
                            withheld.push(number);
                        }
                    }
                }
                Step::EmptyLastMessage(Number(number)) => {
                    let outcome = destination.handle_last_message(&Sequence::new(ID, number));
                    if outcome.is_ok() && destination.has_received(number) {
                        markers.insert(number);
                    }
                }
                Step::Close(last) => destination.handle_close(last.map(|last| last.0)),
                Step::Confirm(choice) => {
                    take(&mut withheld, choice).inspect(|&number| destination.confirm(number));
                }
                Step::Restart => destination = store_and_load(&destination),
            }
            queue.release(destination.poll_release());

            let acknowledged = destination.acknowledgement().ranges;
            let received = queue.accepted.union(&markers).copied();
            assert!(acknowledged.iter().eq(received.filter(|number| !withheld.contains(number))));
            if destination.is_complete() || !holds_back {
                assert_eq!(queue.released.len(), queue.accepted.len(), "a message is stuck");
            }
        }
        assert!(!self.in_order || queue.released.is_sorted());
        assert!(!holds_back || queue.is_unbroken_from(1));
    }
}

const ID: &str = "urn:sequence";
