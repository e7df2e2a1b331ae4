//! The commands other than `run`.

pub(crate) mod check;
pub(crate) mod dead_letters;
pub(crate) mod demo;
mod reach;
pub(crate) mod send;
pub(crate) mod status;

use std::fmt::Display;
use std::io::Write;

/// Prints a line of the result. A reader that has gone, as `head` does, is no error.
fn print(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

fn print_json(value: &impl serde::Serialize) {
    print(serde_json::to_string_pretty(value).unwrap_or_default());
}
