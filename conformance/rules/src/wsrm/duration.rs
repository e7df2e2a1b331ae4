//! Reads `xs:duration`.

/// The length in seconds, with months and years at their shortest. `None` if it is malformed or
/// negative.
pub(super) fn seconds(duration: &str) -> Option<f64> {
    const DAY: f64 = 86_400.0;
    let fields =
        duration.strip_prefix('P').filter(|rest| !rest.is_empty() && !rest.ends_with('T'))?;
    let (date, time) = fields.split_once('T').unwrap_or((fields, ""));
    let date = sum(date, [('Y', 365.0 * DAY), ('M', 28.0 * DAY), ('D', DAY)])?;
    Some(date + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?)
}

fn sum(mut fields: &str, units: [(char, f64); 3]) -> Option<f64> {
    let mut total = 0.0;
    for (letter, seconds) in units {
        let Some((count, rest)) = fields.split_once(letter) else { continue };
        if !count.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            return None;
        }
        total += count.parse::<f64>().ok()? * seconds;
        fields = rest;
    }
    fields.is_empty().then_some(total)
}

#[cfg(test)]
mod tests {
    use super::seconds;

    #[test]
    fn reads_every_spelling_of_an_hour() {
        for hour in ["PT1H", "PT60M", "PT3600.000S", "P0Y0M0DT0H59M60S"] {
            assert_eq!(seconds(hour), Some(3600.0), "{hour}");
        }
    }

    #[test]
    fn refuses_what_is_no_duration() {
        for text in ["", "P", "PT", "1H", "P1H", "-PT1H", "PT-1H", "PTinfS", "PT1S1H"] {
            assert_eq!(seconds(text), None, "{text}");
        }
    }
}
