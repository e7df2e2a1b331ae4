//! The results.

use std::fmt::Write;

pub(crate) struct Row {
    pub(crate) measure: String,
    /// The figures behind the value.
    pub(crate) detail: String,
    pub(crate) value: f64,
    pub(crate) target: Target,
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
    Mebibytes(f64),
    Seconds(f64),
    Percent(f64),
}

impl Row {
    pub(crate) fn new(
        measure: impl Into<String>,
        value: f64,
        target: Target,
        detail: String,
    ) -> Self {
        Self { measure: measure.into(), detail, value, target }
    }

    /// How many times better than its target the value is; under 1 for a miss.
    pub(crate) fn margin(&self) -> f64 {
        match self.target {
            Target::AtMost(limit)
            | Target::Mebibytes(limit)
            | Target::Seconds(limit)
            | Target::Percent(limit) => limit / self.value,
            Target::AtLeast(limit) => self.value / limit,
        }
    }

    pub(crate) fn measured(&self) -> String {
        match self.target {
            Target::Mebibytes(_) => format!("{:.0} MiB", self.value),
            Target::Seconds(_) => format!("{:.1} s", self.value),
            Target::Percent(_) => format!("{:.1}%", self.value),
            _ if self.value >= 10.0 => format!("{:.0}×", self.value),
            _ => format!("{:.2}×", self.value),
        }
    }

    pub(crate) fn wanted(&self) -> String {
        match self.target {
            Target::AtMost(limit) => format!("≤ {limit}×"),
            Target::AtLeast(limit) => format!("≥ {limit}×"),
            Target::Mebibytes(limit) => format!("≤ {limit} MiB"),
            Target::Seconds(limit) => format!("≤ {limit} s"),
            Target::Percent(limit) => format!("≤ {limit}%"),
        }
    }
}

pub(crate) fn markdown(rows: &[Row]) -> String {
    let mut out =
        String::from("| Measure | Result | Target | Met | Figures |\n|---|---|---|---|---|\n");
    for row @ Row { measure, detail, .. } in rows {
        let met = if row.margin() >= 1.0 { "yes" } else { "**no**" };
        let _ = writeln!(
            out,
            "| {measure} | {} | {} | {met} | {detail} |",
            row.measured(),
            row.wanted()
        );
    }
    out
}
