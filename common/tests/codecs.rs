//! XML Schema's values read back as they were written.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use soapbridge_common::Timestamp;
use soapbridge_common::xsd::{
    BadNumber, format_duration, parse_boolean, parse_date_time, parse_duration, parse_number,
};

const LATEST: u64 = 253_402_300_799_000;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn numbers_read_back_or_are_too_large(
        number in prop_oneof![any::<u64>().prop_map(u128::from), any::<u128>()],
        padding in "[ \n]{0,2}\\+?0{0,30}",
    ) {
        let expected = u64::try_from(number).map_err(|_| BadNumber::TooLarge);
        prop_assert_eq!(parse_number(&format!("{padding}{number} ")), expected);
    }

    #[test]
    fn booleans_read_back_in_both_spellings(value: bool) {
        prop_assert_eq!(parse_boolean(&value.to_string()), Some(value));
        prop_assert_eq!(parse_boolean(&format!(" {} ", u8::from(value))), Some(value));
    }

    #[test]
    fn moments_read_back(millis in 0..=LATEST) {
        let moment = Timestamp::from_millis(millis);
        prop_assert_eq!(parse_date_time(&moment.to_string()), Some(moment));
    }

    #[test]
    fn a_zone_shifts_the_moment(millis in 86_400_000..=LATEST, hours in 0..14u64) {
        let zone = format!("+{hours:02}:30");
        let text = Timestamp::from_millis(millis).to_string().replace('Z', &zone);
        let expected = Timestamp::from_millis(millis - hours * 3_600_000 - 1_800_000);
        prop_assert_eq!(parse_date_time(&text), Some(expected));
    }

    #[test]
    fn durations_read_back(millis in prop_oneof![0..100_000u64, 0..=LATEST]) {
        let span = Duration::from_millis(millis);
        prop_assert_eq!(parse_duration(&format_duration(span)), Some(span));
    }

    #[test]
    fn a_duration_of_any_size_keeps_its_value_when_echoed(
        text in "P[0-9]{1,9}Y[0-9]{1,3}DT[0-9]{1,18}\\.[0-9]{1,6}S",
    ) {
        let span = parse_duration(&text).unwrap();
        prop_assert!(span <= Duration::from_millis(LATEST));
        prop_assert_eq!(parse_duration(&format_duration(span)), Some(span));
    }
}
