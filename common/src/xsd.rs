//! XML Schema's simple values, read as peers really write them.

use std::time::Duration;

use chrono::{DateTime, NaiveDateTime};

use crate::Timestamp;

/// Why a text is not an `xsd:unsignedLong`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadNumber {
    /// It is a whole number above 2^64-1.
    TooLarge,
    /// It is no whole number, or a negative one.
    Malformed,
}

/// Reads an `xsd:unsignedLong`.
pub fn parse_number(text: &str) -> Result<u64, BadNumber> {
    let text = text.trim();
    let digits = text.strip_prefix('+').unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(BadNumber::Malformed);
    }
    digits.parse().map_err(|_| BadNumber::TooLarge)
}

/// Reads an `xsd:boolean`, in any letter case.
pub fn parse_boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "1" => Some(true),
        "0" => Some(false),
        word => word.to_ascii_lowercase().parse().ok(),
    }
}

/// Reads an `xsd:dateTime`. A time with no zone is UTC.
///
/// A space for the `T`, any letter case, missing seconds and a zone with no colon are accepted.
/// Dates that do not start with the year are not, as their order of day and month is unknown.
pub fn parse_date_time(text: &str) -> Option<Timestamp> {
    let mut text = text.trim().to_ascii_uppercase().replacen(' ', "T", 1).replace(',', ".");
    text.retain(|c| c != ' ');
    if text.find('-')? < 4 {
        return None;
    }
    let end_of_day = text.contains("T24:00:00");
    let text = text.replace("T24:00:00", "T00:00:00");
    let text = text.trim_end_matches("UTC").trim_end_matches("GMT").trim_end_matches('Z');

    let millis = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"].into_iter().find_map(|format| {
        NaiveDateTime::parse_from_str(text, format)
            .map(|moment| moment.and_utc().timestamp_millis())
            .or_else(|_| {
                DateTime::parse_from_str(text, &format!("{format}%#z"))
                    .map(|moment| moment.timestamp_millis())
            })
            .ok()
    })?;
    let extra_day = Duration::from_secs(if end_of_day { DAY } else { 0 });
    Some(Timestamp::from_millis(u64::try_from(millis).unwrap_or(0)) + extra_day)
}

/// Reads an `xsd:duration` that is not negative. A year counts as 365 days and a month as 30.
///
/// It is cut to the span of all [`Timestamp`]s, within which every millisecond is exact.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_uppercase();
    let fields = text.strip_prefix('P')?;
    let (date, time) = fields.split_once('T').unwrap_or((fields, ""));
    if fields.is_empty() || fields.ends_with('T') {
        return None;
    }
    let seconds = sum(date, &[('Y', 365 * DAY), ('M', 30 * DAY), ('W', 7 * DAY), ('D', DAY)])?
        + sum(time, &[('H', 3600), ('M', 60), ('S', 1)])?;
    let millis = (seconds * 1000.0).round() as u64;
    Some(Duration::from_millis(millis.min(Timestamp::MAX.as_millis())))
}

fn sum(mut fields: &str, units: &[(char, u64)]) -> Option<f64> {
    let mut seconds = 0.0;
    for &(letter, size) in units {
        let Some((count, rest)) = fields.split_once(letter) else { continue };
        if !count.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            return None;
        }
        seconds += count.parse::<f64>().ok()? * size as f64;
        fields = rest;
    }
    fields.is_empty().then_some(seconds)
}

/// Writes an `xsd:duration` in seconds, the one unit whose length every peer agrees on.
pub fn format_duration(span: Duration) -> String {
    match span.subsec_millis() {
        0 => format!("PT{}S", span.as_secs()),
        millis => format!("PT{}.{millis:03}S", span.as_secs()),
    }
}

const DAY: u64 = 86_400;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_moment_agree() {
        for text in [
            "2030-01-02T00:00:00Z",
            " 2030-01-02T00:00:00\n",
            "2030-01-02t00:00:00.0000000z",
            "2030-01-02 00:00:00 UTC",
            "2030-01-02T01:30:00+01:30",
            "2030-01-01T19:00:00-0500",
            "2030-01-02 01:00:00 +01",
            "2030-01-02T00:00Z",
            "2030-01-01T24:00:00Z",
        ] {
            let moment = parse_date_time(text).unwrap_or_else(|| panic!("{text}"));
            assert_eq!(moment.to_string(), "2030-01-02T00:00:00Z", "{text}");
        }
    }

    #[test]
    fn ambiguous_or_impossible_dates_are_refused() {
        for text in ["01/02/2030 00:00:00", "01-02-30T00:00:00", "2030-02-30T00:00:00Z", "", "2030"]
        {
            assert_eq!(parse_date_time(text), None, "{text}");
        }
    }

    #[test]
    fn durations_are_read_in_every_unit() {
        let millis = |text| parse_duration(text).map(|span| span.as_millis());
        assert_eq!(millis("PT00H50M00S"), Some(3_000_000));
        assert_eq!(millis(" p1dt0.25s "), Some(86_400_250));
        assert_eq!(millis("P1M"), Some(30 * 86_400_000));
        for bad in ["P", "PT", "-PT1S", "PT1", "PT1S1M", "PT1e3S", "10s", "P1S"] {
            assert_eq!(millis(bad), None, "{bad}");
        }
        assert_eq!(format_duration(Duration::from_millis(61_050)), "PT61.050S");
    }

    #[test]
    fn numbers_tell_overflow_from_nonsense() {
        assert_eq!(parse_number(" +007 "), Ok(7));
        assert_eq!(parse_number("18446744073709551615"), Ok(u64::MAX));
        assert_eq!(parse_number("18446744073709551616"), Err(BadNumber::TooLarge));
        for bad in ["-1", "1.0", "", "++1", "1,000"] {
            assert_eq!(parse_number(bad), Err(BadNumber::Malformed), "{bad}");
        }
    }
}
