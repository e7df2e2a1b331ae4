//! What a rule is, and how a list of them is tried.

use std::pin::Pin;

use crate::report::Row;
use crate::wire::Exchange;

pub(crate) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// `Ok` is a pass, so that `?` ends a rule at the first thing that is wrong.
pub(crate) type Verdict<T = ()> = Result<T, Stop>;

pub(crate) enum Stop {
    /// With what came instead of what was expected.
    Fail(String),
    /// With the reason.
    NotApplicable(String),
}

pub(crate) fn fail<T>(came: impl ToString) -> Verdict<T> {
    Err(Stop::Fail(came.to_string()))
}

pub(crate) fn not_applicable<T>(reason: impl ToString) -> Verdict<T> {
    Err(Stop::NotApplicable(reason.to_string()))
}

/// Fails with `came` unless the condition holds.
pub(crate) fn require(holds: bool, came: impl ToString) -> Verdict {
    if holds { Ok(()) } else { fail(came) }
}

/// The sending side of a protocol, which the rules drive.
pub(crate) trait Driver {
    /// The exchanges since the last call.
    fn take_transcript(&mut self) -> Vec<Exchange>;

    /// Ends whatever a rule left open, as far as the endpoint allows.
    async fn tidy(&mut self);
}

pub(crate) struct Rule<D> {
    heading: Heading,
    check: Check<D>,
    /// The harm that the rule can do, for which it is left out unless it is named in full.
    hazard: Option<&'static str>,
}

type Check<D> = for<'a> fn(&'a mut D) -> Boxed<'a, Verdict>;

impl<D: Driver> Rule<D> {
    pub(crate) fn must(name: &'static str, expected: &'static str, check: Check<D>) -> Self {
        Self { heading: Heading { name, level: Level::Must, expected }, check, hazard: None }
    }

    pub(crate) fn should(name: &'static str, expected: &'static str, check: Check<D>) -> Self {
        Self { heading: Heading { name, level: Level::Should, expected }, check, hazard: None }
    }

    pub(crate) fn hazardous(self, hazard: &'static str) -> Self {
        Self { hazard: Some(hazard), ..self }
    }

    pub(crate) async fn apply(&self, driver: &mut D) -> Row {
        let verdict = match self.hazard {
            Some(hazard) => not_applicable(format!("tried only if named in full, as it {hazard}")),
            None => (self.check)(driver).await,
        };
        conclude(self.heading, verdict, driver).await
    }
}

/// Makes the row for a verdict, and leaves the driver ready for the next rule.
pub(crate) async fn conclude(heading: Heading, verdict: Verdict, driver: &mut impl Driver) -> Row {
    let row = Row::new(heading, verdict, driver.take_transcript());
    driver.tidy().await;
    driver.take_transcript();
    row
}

/// The rules whose names contain `only`. A misspelt filter must not look like a clean run.
pub(crate) fn select<D>(
    mut rules: Vec<Rule<D>>,
    only: Option<&str>,
) -> Result<Vec<Rule<D>>, String> {
    let only = only.unwrap_or_default();
    rules.retain(|rule| rule.heading.name.contains(only));
    if rules.is_empty() && !SPEAKS_PROTOCOL.contains(only) {
        return Err(format!("no rule's name contains \"{only}\""));
    }
    for rule in rules.iter_mut().filter(|rule| rule.heading.name == only) {
        rule.hazard = None;
    }
    Ok(rules)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Heading {
    pub(crate) name: &'static str,
    pub(crate) level: Level,
    pub(crate) expected: &'static str,
}

impl Heading {
    /// For the first contact, which is made whatever the filter says.
    pub(crate) const fn speaks_protocol(expected: &'static str) -> Self {
        Self { name: SPEAKS_PROTOCOL, level: Level::Must, expected }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Level {
    Must,
    Should,
}

impl Level {
    pub(crate) fn keyword(self) -> &'static str {
        match self {
            Self::Must => "MUST",
            Self::Should => "SHOULD",
        }
    }
}

const SPEAKS_PROTOCOL: &str = "speaks-protocol";
