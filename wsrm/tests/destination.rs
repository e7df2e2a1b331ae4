//! Stories of a destination, on a virtual clock.

use std::time::Duration;

use soapbridge_common::{RangeSet, Timestamp};
use wsrm::Receipt::{Accepted, Duplicate, Late, NoRoom};
use wsrm::{Destination, FaultKind, Policy, ROLLOVER, Receipt, Sequence, Version};

const ID: &str = "urn:sequence";

fn open(version: Version, configure: impl FnOnce(&mut Policy)) -> Destination {
    let mut policy = Policy::default();
    configure(&mut policy);
    Destination::new(ID.into(), version, policy, None, Timestamp::default())
}

/// The receipt, and how many messages are released.
fn receive(destination: &mut Destination, number: u64) -> Result<(Receipt, u64), FaultKind> {
    let receipt = destination.handle_message(&Sequence::new(ID, number));
    Ok((receipt.map_err(|fault| fault.kind())?, destination.poll_release()))
}

#[test]
fn messages_behind_a_gap_are_acknowledged_and_wait_for_it() {
    let mut destination = open(Version::V1_1, |policy| policy.most_held = 2);
    assert_eq!(receive(&mut destination, 3), Ok((Accepted { ahead: 2 }, 0)));
    assert_eq!(receive(&mut destination, 4), Ok((NoRoom, 0)));
    assert_eq!(destination.acknowledgement().ranges, RangeSet::from_iter([3..=3]));
    assert_eq!(receive(&mut destination, 1), Ok((Accepted { ahead: 0 }, 1)));
    assert_eq!(receive(&mut destination, 2), Ok((Accepted { ahead: 0 }, 2)));
    assert_eq!(receive(&mut destination, 3), Ok((Duplicate, 0)));
}

#[test]
fn at_most_once_a_late_message_is_dropped_and_never_acknowledged() {
    let mut destination = open(Version::V1_1, |policy| policy.skips_gaps = true);
    assert_eq!(receive(&mut destination, 2), Ok((Accepted { ahead: 0 }, 1)));
    assert_eq!(receive(&mut destination, 1), Ok((Late, 0)));
    assert!(!destination.acknowledges(1));
}

#[test]
fn numbers_outside_the_protocols_range_are_faults() {
    let mut destination = open(Version::V1_1, |policy| policy.in_order = false);
    assert_eq!(receive(&mut destination, 0), Err(FaultKind::SequenceTerminated));
    assert_eq!(receive(&mut destination, ROLLOVER - 1), Ok((Accepted { ahead: 0 }, 1)));
    for number in [ROLLOVER, u64::MAX] {
        assert_eq!(receive(&mut destination, number), Err(FaultKind::MessageNumberRollover));
    }
}

#[test]
fn a_closed_sequence_takes_only_duplicates() {
    let mut destination = open(Version::V1_1, |_| {});
    receive(&mut destination, 1).unwrap();
    destination.handle_close(Some(2));
    assert_eq!(receive(&mut destination, 1), Ok((Duplicate, 0)));
    assert_eq!(receive(&mut destination, 2), Err(FaultKind::SequenceClosed));
    assert!(destination.acknowledgement().is_final && !destination.is_complete());
}

#[test]
fn activity_extends_a_sequence_but_not_past_its_lifetime() {
    let (at, seconds) =
        (|seconds: u64| Timestamp::from_millis(seconds * 1000), Duration::from_secs);
    let mut destination =
        Destination::new(ID.into(), Version::V1_1, Policy::default(), Some(seconds(100)), at(0));
    for (now, end) in [(0, 60), (30, 90), (50, 100)] {
        destination.handle_activity(at(now));
        assert_eq!(destination.poll_timeout(seconds(60)), at(end));
    }
}

#[test]
fn an_empty_last_message_is_never_released_in_either_version() {
    for version in [Version::V1_0, Version::V1_1] {
        let mut destination = open(version, |_| {});
        destination.handle_last_message(&Sequence::new(ID, 2)).unwrap();
        assert_eq!(receive(&mut destination, 1), Ok((Accepted { ahead: 0 }, 1)));
        assert_eq!(receive(&mut destination, 3), Err(FaultKind::LastMessageNumberExceeded));
    }
}

#[test]
fn an_empty_last_message_cannot_fill_a_gap() {
    let mut destination = open(Version::V1_0, |_| {});
    destination.handle_message(&Sequence::new(ID, 2).last()).unwrap();
    let fault = destination.handle_last_message(&Sequence::new(ID, 1)).unwrap_err();
    assert_eq!(fault.kind(), FaultKind::LastMessageNumberExceeded);
    assert_eq!(destination.poll_release(), 0);
}
