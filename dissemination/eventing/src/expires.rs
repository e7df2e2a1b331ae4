use std::fmt;
use std::time::Duration;

use soapbridge_common::Timestamp;
use soapbridge_common::xsd::{format_duration, parse_date_time, parse_duration};
use soapbridge_soap::Fault;
use soapbridge_soap::xml::{Element, Excerpt};

use crate::Dialect;

/// How long a subscription lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expires {
    /// For this long from now.
    After(Duration),
    /// Until then.
    At(Timestamp),
    /// For ever.
    Never,
}

impl Expires {
    /// Reads what a subscriber asks for.
    pub(crate) fn read(element: Element<'_>, dialect: Dialect) -> Result<Self, Fault> {
        let text = element.text();
        match Self::parse(&text) {
            Some(Self::After(Duration::ZERO)) if dialect == Dialect::W3c => Ok(Self::Never),
            Some(expires) => Ok(expires),
            None => Err(invalid(
                dialect,
                format!(
                    "Expires is {}; give a duration such as PT1H, or a dateTime",
                    Excerpt(&text)
                ),
            )),
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        parse_duration(text).map(Self::After).or_else(|| parse_date_time(text).map(Self::At))
    }

    /// When it is over.
    pub fn end(self, now: Timestamp) -> Timestamp {
        match self {
            Self::After(span) => now + span,
            Self::At(moment) => moment,
            Self::Never => Timestamp::MAX,
        }
    }

    /// What is left of a subscription that is over at `end`.
    pub fn left(end: Timestamp, dialect: Dialect, now: Timestamp) -> Self {
        match (end, dialect) {
            (Timestamp::MAX, Dialect::W3c) => Self::Never,
            (Timestamp::MAX, _) => Self::At(end),
            _ => Self::After(end.since(now)),
        }
    }

    /// What a source grants for `asked`: just that, or a day if nothing was asked for.
    pub fn grant(asked: Option<Self>, dialect: Dialect, now: Timestamp) -> Result<Self, Fault> {
        let granted = asked.unwrap_or(Self::After(Duration::from_secs(86_400)));
        match granted.end(now) > now {
            true => Ok(granted),
            false => Err(invalid(dialect, format!("Expires must lie ahead; it is now {now}"))),
        }
    }
}

impl fmt::Display for Expires {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::After(span) => f.write_str(&format_duration(span)),
            Self::At(moment) => moment.fmt(f),
            Self::Never => f.write_str("PT0S"),
        }
    }
}

fn invalid(dialect: Dialect, reason: String) -> Fault {
    dialect.fault("InvalidExpirationTime", "UnsupportedExpirationValue", reason)
}
