//! Values, schemes and expressions.

use std::collections::BTreeMap;

use soapbridge_qos::{Expression, ParseError, Scheme, Value};

fn parse(text: &str) -> Result<Expression, ParseError> {
    let services = ["a", "b", "c", "not"].map(|alias| (alias.into(), format!("urn:{alias}")));
    Expression::parse(text, &services.into(), &Scheme::default())
}

fn value(setting: &str) -> Result<(String, Value), String> {
    let (name, text) = setting.split_once('=').unwrap();
    Scheme::default().parse_value(name, text)
}

/// `c` has published nothing.
fn holds(text: &str) -> bool {
    let settings = [
        ("urn:a", "ResponseTime=60"),
        ("urn:a", "Capacity=4"),
        ("urn:a", "ServiceIsAlive=true"),
        ("urn:a", "Cost=0..10:50%,10..30:40%,30..:10%"),
        ("urn:b", "ResponseTime=50"),
        ("urn:b", "ServiceIsAlive=false"),
        ("urn:not", "Cost=1"),
    ];
    let values = BTreeMap::from_iter(settings.map(|(uri, setting)| {
        let (name, value) = value(setting).unwrap();
        (format!("{uri} {name}"), value)
    }));
    parse(text).unwrap().holds(|uri, name| values.get(&format!("{uri} {name}")))
}

#[test]
fn operators_compute_and_bind_as_usual() {
    for text in [
        "a.ResponseTime + b.ResponseTime = 110",
        "a.ResponseTime - b.ResponseTime - 5 == 5",
        "2 + a.Capacity * 3 = 14 and (2 + a.Capacity) * 3 = 18",
        "a.ResponseTime / a.Capacity / 5 = 3",
        "-a.Capacity + 5 = 1 && a.Capacity * -1e+1 = -40 & a.Capacity * .5 = 2",
        "min(a.ResponseTime, b.ResponseTime, 55) = 50 AND Max(a.responsetime, 7) = 60",
        "a.Capacity >= 4 and a.Capacity <= 4 and a.Capacity != 5",
        "a.ServiceIsAlive or b.ServiceIsAlive and false",
        "not b.ServiceIsAlive and b.ServiceIsAlive = false",
        "not a.Capacity > 4 and !(a.Capacity < 4)",
        "not not.Cost = 2",
    ] {
        assert!(holds(text), "{text}");
        assert!(!holds(&format!("not ({text})")), "{text}");
    }
}

#[test]
fn what_depends_on_a_missing_value_is_not_true() {
    assert!(holds("a.ResponseTime + b.ResponseTime > 100 or c.Availability < 99"));
    assert!(holds("not (b.ServiceIsAlive and c.ServiceIsAlive)"));
    for text in ["c.Cost > 0", "c.Cost != 1", "max(a.Cost, c.Cost) > 0", "a.Cost < 0 or c.Cost > 0"]
    {
        assert!(!holds(text) && !holds(&format!("not ({text})")), "{text}");
    }
}

#[test]
fn ranges_count_as_their_mean_or_by_percentile() {
    assert!(holds("a.Cost > 13.499 and a.Cost < 13.501"));
    assert!(holds("percentile(a.Cost, 25) = 5 and percentile(a.Cost, 90) = 30"));
    assert!(holds("percentile(a.Cost, 0) = 0 and percentile(a.Cost, 95) > 1e300"));
    assert!(holds("percentile(a.Capacity, 95) = 4"));
}

#[test]
fn an_error_points_at_the_place() {
    for (text, position, words) in [
        ("", 0, "expected a number"),
        ("a.Cost >", 8, "expected a number"),
        ("a.Speed > 1", 2, "use one of Cost, "),
        ("a.Cost > x.Cost", 9, "x=URI"),
        ("Cost > 1", 0, "like a.Cost"),
        ("a.Cost + 1", 0, "condition is needed"),
        ("1 + a.ServiceIsAlive > 1", 4, "number is needed"),
        ("1 < a.Cost < 3", 11, "do not chain"),
        ("(a.Cost > 1", 11, "`)`"),
        ("a.Cost > 1)", 10, "the end"),
        ("a.Cost > 100ms", 9, "no unit"),
        ("a.Cost > 1e999", 9, "too large"),
        ("sum(a.Cost) > 1", 0, "min, max"),
        ("percentile(a.Cost, 101) > 1", 19, "0 to 100"),
        ("1 < 2", 0, "never change"),
        ("\u{a0}a.Cost ≈ 1", 8, "no meaning"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.position() == position && error.message().contains(words), "{error}");
    }
    let shown = parse("a.Cost >\n* 2").unwrap_err().to_string();
    assert!(shown.ends_with("\n  a.Cost > * 2\n           ^"), "{shown}");
    let shown = parse(&format!("a.Cost{} > ?", " + 1".repeat(100))).unwrap_err().to_string();
    let lines = Vec::from_iter(shown.lines());
    assert!(lines[1].len() < 80 && lines[1].find('?') == lines[2].find('^'), "{shown}");
}

#[test]
fn size_and_depth_are_limited() {
    let sum = |terms| format!("a.Cost{} > 0", "+1".repeat(terms));
    assert!(holds(&sum(1000)));
    assert!(parse(&sum(1100)).unwrap_err().message().contains("2048 bytes"));
    for prefix in ["(", "-", "!", "min("] {
        assert!(parse(&prefix.repeat(500)).unwrap_err().message().contains("deep"));
    }
    let services = BTreeMap::from_iter((0..17).map(|at| (format!("s{at}"), format!("urn:{at}"))));
    let text = String::from_iter(services.keys().map(|alias| format!("{alias}.Cost + "))) + "0 > 1";
    let error = Expression::parse(&text, &services, &Scheme::default()).unwrap_err();
    assert!(error.message().contains("16 services"));
}

#[test]
fn values_survive_text_json_and_postcard() {
    for (setting, json) in [
        (" cost = 2.50 ", "2.5"),
        ("CAPACITY=7.0", "7"),
        ("ServiceIsAlive=False", "false"),
        (
            "Cost= 0.2 .. INF : 60 % , ..0.2:0.4",
            r#"[{"min":0.0,"max":0.2,"probability":0.4},{"min":0.2,"max":null,"probability":0.6}]"#,
        ),
    ] {
        let (name, read) = value(setting).unwrap();
        assert_eq!(value(&format!("{name}={read}")).unwrap().1, read);
        assert_eq!(serde_json::to_string(&read).unwrap(), json);
        assert_eq!(serde_json::from_str::<Value>(json).unwrap(), read);
        let bytes = postcard::to_stdvec(&read).unwrap();
        assert_eq!(postcard::from_bytes::<Value>(&bytes).unwrap(), read);
    }
}

#[test]
fn unfit_values_are_refused() {
    for (setting, words) in [
        ("Speed=1", "no parameter `Speed`"),
        ("Cost=", "no value"),
        ("Cost=-1", "outside the domain"),
        ("Cost=nan", "outside the domain"),
        ("Cost=inf", "outside the domain"),
        ("Cost=true", "no number"),
        ("Capacity=0", "1..100"),
        ("Capacity=1.5", "no integer"),
        ("ServiceIsAlive=1", "true or false"),
        ("Availability=90..101:1", "outside the domain"),
        ("Cost=0..1", "MIN..MAX:PROBABILITY"),
        ("Cost=2..1:1", "the lower first"),
        ("Cost=0..1:40,1..2:60", "40%"),
        ("Cost=0..1:40%,1..2:50%", "sum to 90%"),
        ("Cost=0..2:50%,1..3:50%", "overlap"),
    ] {
        let error = value(setting).unwrap_err();
        assert!(error.contains(words), "{setting}: {error}");
    }
}

#[test]
fn another_scheme_has_its_own_parameters() {
    let scheme = Scheme::builder().integer("Queue", 0..=9).build().unwrap();
    assert_eq!(Vec::from_iter(scheme.names()), ["Queue", "ServiceIsAlive"]);
    assert!(scheme.parse_value("queue", "9").is_ok() && scheme.parse_value("Cost", "1").is_err());
    for (builder, words) in [
        (Scheme::builder().boolean("a b"), "cannot name"),
        (Scheme::builder().boolean("Up").boolean("up"), "twice"),
        (Scheme::builder().float("Heat", 1.0..=0.0), "empty"),
        (Scheme::builder().float("ServiceIsAlive", 0.0..=1.0), "boolean"),
    ] {
        assert!(builder.build().unwrap_err().contains(words), "{words}");
    }
}
