//! The results as JUnit XML.

use std::fmt::{self, Display};

use soapbridge_soap::xml::Escaped;

use crate::report::{Evidence, Outcome, Row, Suite};

pub(crate) struct Junit<'a>(pub(crate) &'a [Suite]);

impl Display for Junit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(f, r#"<testsuites name="soapbridge conform">"#)?;
        for suite in self.0 {
            writeln!(
                f,
                r#"  <testsuite name="{}" tests="{}" failures="{}" errors="0" skipped="{}">"#,
                Escaped(&suite.title),
                suite.rows.len(),
                suite.count(Outcome::Fail),
                suite.count(Outcome::NotApplicable),
            )?;
            suite.rows.iter().try_for_each(|row| write_case(f, &suite.title, row))?;
            writeln!(f, "  </testsuite>")?;
        }
        writeln!(f, "</testsuites>")
    }
}

fn write_case(f: &mut fmt::Formatter<'_>, title: &str, row: &Row) -> fmt::Result {
    // Viewers split a class name at its dots.
    let class = title.replace('.', "_");
    write!(f, r#"    <testcase classname="{}" name="{}">"#, Escaped(&class), row.heading.name)?;
    let remark = Escaped(&row.remark);
    match row.outcome {
        Outcome::Pass => {}
        Outcome::NotApplicable => write!(f, r#"<skipped message="{remark}"/>"#)?,
        Outcome::Fail => {
            write!(f, r#"<failure type="{}" message="{remark}">"#, row.heading.level.keyword())?;
            let evidence = Evidence(row).to_string();
            evidence.lines().try_for_each(|line| writeln!(f, "{}", Escaped(line)))?;
            write!(f, "</failure>")?;
        }
    }
    writeln!(f, "</testcase>")
}
