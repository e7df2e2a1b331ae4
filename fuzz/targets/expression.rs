//! A QoS expression or value is refused with a place, or reads the same after it is displayed.

#![no_main]

use libfuzzer_sys::fuzz_target;
use soapbridge_fuzz::postcard::store_and_load;
use soapbridge_qos::{Expression, Scheme, Value};

fuzz_target!(|text: &str| check(text));

fn check(text: &str) {
    let scheme = Scheme::default();
    if let Some((name, value)) = text.split_once('=')
        && let Ok((name, value)) = scheme.parse_value(name, value)
    {
        assert_eq!(store_and_load(&value), value);
        assert_eq!(scheme.parse_value(&name, &value.to_string()), Ok((name, value)));
    }

    let services = ["a", "b", "c"].map(|alias| (alias.into(), format!("urn:{alias}"))).into();
    let parse = |text: &str| Expression::parse(text, &services, &scheme);
    match parse(text) {
        Ok(expression) => {
            assert_eq!(parse(&expression.to_string()).as_ref(), Ok(&expression));
            assert_eq!(store_and_load(&expression), expression);
            let holds = |it: &Expression| it.holds(value);
            // The negation may be over a limit.
            let negation = parse(&format!("not ({text})"));
            assert!(!(holds(&expression) && negation.is_ok_and(|it| holds(&it))));
        }
        Err(error) => {
            assert!(error.position() <= text.chars().count());
            let shown = error.to_string();
            let mut lines = shown.split('\n').rev();
            let column = lines.next().unwrap().find('^').unwrap();
            let place = text.chars().nth(error.position());
            let expected = place.map(|it| if it.is_control() { ' ' } else { it });
            assert_eq!(lines.next().unwrap().chars().nth(column), expected);
        }
    }
}

/// `c` has published nothing.
fn value(service: &str, parameter: &str) -> Option<&'static Value> {
    match (service, parameter) {
        ("urn:c", _) => None,
        (_, "ServiceIsAlive") => Some(&Value::Boolean(true)),
        _ => Some(&Value::Float(2.0)),
    }
}
