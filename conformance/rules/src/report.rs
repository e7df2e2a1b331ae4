//! The results, and their form as text.

use std::fmt::{self, Display, Write};

use crate::junit::Junit;
use crate::rule::{Heading, Stop, Verdict};
use crate::wire::Exchange;

/// What became of each rule. It displays as text that is safe to print on a terminal.
#[derive(Clone, Debug)]
pub struct Report {
    suites: Vec<Suite>,
}

impl Report {
    pub(crate) fn new(suites: Vec<Suite>) -> Self {
        Self { suites }
    }

    /// Whether any rule failed, be it a MUST or a SHOULD.
    pub fn has_failures(&self) -> bool {
        self.outcomes().any(|(_, outcome)| outcome == Outcome::Fail)
    }

    /// Each rule's name and outcome. A name comes once for each version that was tried.
    pub fn outcomes(&self) -> impl Iterator<Item = (&'static str, Outcome)> {
        self.suites.iter().flat_map(|suite| &suite.rows).map(|row| (row.heading.name, row.outcome))
    }

    /// The report as JUnit XML, with a test suite for each version that was tried.
    pub fn to_junit(&self) -> String {
        Junit(&self.suites).to_string()
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for suite in &self.suites {
            writeln!(f, "{suite}")?;
        }
        for suite in &self.suites {
            for row in suite.rows.iter().filter(|row| row.outcome == Outcome::Fail) {
                writeln!(f, "=== {} ({})\n{}", row.heading.name, suite.title, Evidence(row))?;
            }
        }
        let [passed, failed, skipped] = [Outcome::Pass, Outcome::Fail, Outcome::NotApplicable]
            .map(|outcome| self.suites.iter().map(|suite| suite.count(outcome)).sum::<usize>());
        writeln!(f, "{passed} passed, {failed} failed, {skipped} not applicable")
    }
}

/// What became of one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The endpoint kept the rule.
    Pass,
    /// The endpoint broke the rule, or did not answer.
    Fail,
    /// The rule is for another version, or for something that the endpoint did not do.
    NotApplicable,
}

/// The rules as tried with one version of a protocol.
#[derive(Clone, Debug)]
pub(crate) struct Suite {
    pub(crate) title: String,
    pub(crate) rows: Vec<Row>,
}

impl Suite {
    pub(crate) fn count(&self, outcome: Outcome) -> usize {
        self.rows.iter().filter(|row| row.outcome == outcome).count()
    }
}

impl Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        for Row { heading, outcome, remark, .. } in &self.rows {
            let (name, level) = (heading.name, heading.level.keyword());
            match outcome {
                Outcome::Pass => writeln!(f, "  pass  {level:6}  {name}"),
                Outcome::Fail => writeln!(f, "  FAIL  {level:6}  {name}"),
                Outcome::NotApplicable => writeln!(f, "  n/a   {level:6}  {name}: {remark}"),
            }?;
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) heading: Heading,
    pub(crate) outcome: Outcome,
    /// What came, or why the rule does not apply, on one harmless line.
    pub(crate) remark: String,
    transcript: Vec<Exchange>,
}

impl Row {
    pub(crate) fn new(heading: Heading, verdict: Verdict, transcript: Vec<Exchange>) -> Self {
        let (outcome, remark, transcript) = match verdict {
            Ok(()) => (Outcome::Pass, String::new(), Vec::new()),
            Err(Stop::Fail(came)) => (Outcome::Fail, came, transcript),
            Err(Stop::NotApplicable(reason)) => (Outcome::NotApplicable, reason, Vec::new()),
        };
        let remark = Harmless(&shorten(&remark, REMARK_BYTES)).to_string();
        Self { heading, outcome, remark, transcript }
    }
}

/// Displays why a rule failed, with the messages.
pub(crate) struct Evidence<'a>(pub(crate) &'a Row);

impl Display for Evidence<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "expected: {}\ncame:     {}", self.0.heading.expected, self.0.remark)?;
        for (exchange, count) in self.0.transcript.iter().zip(1..) {
            for (label, text) in [("request", &exchange.request), ("response", &exchange.response)]
            {
                writeln!(f, "--- {label} {count}")?;
                // The indent keeps a peer's text from passing for a line of the report.
                text.lines().try_for_each(|line| writeln!(f, "    {}", Harmless(line)))?;
            }
        }
        Ok(())
    }
}

/// Displays text with escapes for whatever could steer a terminal or reorder a line.
struct Harmless<'a>(&'a str);

impl Display for Harmless<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| {
            let reorders = matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            if reorders || (character.is_control() && character != '\t') {
                write!(f, "{}", character.escape_unicode())
            } else {
                f.write_char(character)
            }
        })
    }
}

/// The first `limit` bytes or so of `text`, with a note of how much is left out.
pub(crate) fn shorten(text: &str, limit: usize) -> String {
    match text.split_at(text.floor_char_boundary(limit)) {
        (all, "") => all.to_owned(),
        (start, rest) => format!("{start}... ({} more bytes)", rest.len()),
    }
}

const REMARK_BYTES: usize = 500;
