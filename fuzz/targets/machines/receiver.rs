//! `wsreliability::Receiver`.

use std::time::Duration;

use arbitrary::Arbitrary;
use soapbridge_common::{RangeSet, Timestamp};
use soapbridge_fuzz::postcard::store_and_load;
use wsreliability::{GroupTimer, Receipt, Receiver, Request, SequenceNum};

use crate::queue::Queue;
use crate::values::{Number, Span, Tick, range_set, start, take};

#[derive(Arbitrary, Debug)]
pub struct Script {
    terms: Terms,
    most_held: Number,
    steps: Vec<Step>,
}

/// What must stay the same throughout a group.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Terms {
    is_lone: bool,
    is_unordered: bool,
    expiry: Option<Span>,
    max_idle: Option<Span>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Message { number: Number, lifetime: Span, is_last: bool, withhold: bool, terms: Option<Terms> },
    Poll(Vec<(Number, Number)>),
    Confirm(u8),
    Fail(u8),
    Wait(Tick),
    Restart,
}

impl Script {
    pub fn run(self) {
        let mut now = start();
        let first = self.terms.request(0, now, false);
        let mut receiver = Receiver::new(&first, now);
        let (mut queue, mut withheld, mut failed) = (Queue::default(), vec![], vec![]);

        for step in self.steps {
            let mut asked = RangeSet::new();
            match step {
                Step::Message { number, lifetime, is_last, withhold, terms } => {
                    let expiry = now + lifetime.duration();
                    let request = terms.unwrap_or(self.terms).request(number.0, expiry, is_last);
                    let was_open = receiver.closure().is_none();
                    let receipt = receiver.handle_request(&request, self.most_held.0, now);
                    if let Ok(Receipt::Accepted { ahead }) = receipt {
                        assert!(was_open && expiry > now);
                        queue.accept(request.number(), ahead);
                        if withhold {
                            receiver.withhold(request.number());
                            withheld.push(request.number());
                        }
                    }
                }
                Step::Poll(ranges) => asked = range_set(&ranges),
                // Only a message that was released can have an outcome.
                Step::Confirm(choice) | Step::Fail(choice) => match take(&mut withheld, choice) {
                    Some(number) if !queue.released.contains(&number) => withheld.push(number),
                    Some(number) if matches!(step, Step::Confirm(_)) => receiver.confirm(number),
                    Some(number) => {
                        receiver.fail(number);
                        failed.push(number);
                    }
                    None => {}
                },
                Step::Wait(tick) => now = now + tick.duration(),
                Step::Restart => {
                    receiver = store_and_load(&receiver);
                    receiver.handle_activity(now);
                }
            }
            queue.release(receiver.poll_release());
            receiver.handle_timeout(INACTIVE, now);
            assert!(receiver.poll_timeout(INACTIVE).is_none_or(|due| due > now));

            let expected: RangeSet = (queue.released.iter())
                .filter(|number| !withheld.contains(number) && !failed.contains(number))
                .filter(|&&number| asked.is_empty() || asked.contains(number))
                .map(|&number| number..=number)
                .collect();
            let covered = |is_fault: bool| -> RangeSet {
                let replies = receiver.replies(&asked).into_iter();
                let replies = replies.filter(|reply| reply.fault.is_some() == is_fault);
                replies.map(|reply| reply.numbers.unwrap_or(0..=0)).collect()
            };
            assert_eq!(covered(false), expected);
            assert!(covered(true).intersection(&expected).is_empty());
        }
        match first.guarantees.order {
            true => assert!(queue.is_unbroken_from(0)),
            false => assert_eq!(queue.released.len(), queue.accepted.len()),
        }
    }
}

impl Terms {
    fn request(self, number: u64, expiry: Timestamp, is_last: bool) -> Request {
        let mut request = Request::new("mid:group", expiry);
        if !self.is_lone {
            let mut sequence = SequenceNum::new(number);
            sequence.is_last = is_last;
            sequence.timer = (self.expiry.map(|span| GroupTimer::Expiry(expiry + span.duration())))
                .or(self.max_idle.map(|span| GroupTimer::MaxIdle(span.duration())));
            request.sequence = Some(sequence);
            request.guarantees.order = !self.is_unordered;
        }
        request
    }
}

const INACTIVE: Duration = Duration::from_secs(600);
