//! Tries a WS-RM or WS-Reliability endpoint against named rules.
//!
//! The rules write their messages as text and share no protocol code with soapbridge's endpoints,
//! so they judge those as they would anyone's. The caller supplies HTTP and the timer.
//!
//! ```
//! use soapbridge_rules::{Options, run};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! let mut options = Options::wsrm("http://127.0.0.1:8080/orders");
//! options.sleep = Some(|duration| Box::pin(tokio::time::sleep(duration)));
//! let report = run(&options, async |_request| Err("connection refused".to_owned())).await;
//!
//! assert!(report.has_failures());
//! assert!(report.to_string().contains("connection refused"));
//! # }
//! ```

mod junit;
mod options;
mod report;
mod rule;
mod style;
mod wire;
mod wsreliability;
mod wsrm;

use bytes::Bytes;
use http::{Request, Response};
pub use soapbridge_soap::Version as SoapVersion;

use crate::options::Protocol;
pub use crate::options::{Options, RmVersion, Sleep};
pub use crate::report::{Outcome, Report};
use crate::report::{Row, Suite};
use crate::rule::{Heading, Level, Stop};
use crate::wire::Wire;

/// Tries the endpoint that `options` names, one request at a time.
///
/// Every request given to `send` is a POST to that URL. `send` must give up after a few seconds,
/// since an endpoint may hold a request open, and should not follow redirects. Options that cannot
/// be used are reported as a failure, with nothing sent. The future is not `Send`.
pub async fn run(
    options: &Options,
    mut send: impl AsyncFnMut(Request<Bytes>) -> Result<Response<Bytes>, String>,
) -> Report {
    let suites = match (Wire::new(options, &mut send), options.protocol) {
        (Ok(wire), Protocol::Wsrm) => wsrm::run(wire, options).await,
        (Ok(wire), Protocol::WsReliability) => wsreliability::run(wire, options).await,
        (Err(problem), _) => Err(problem),
    };
    Report::new(suites.unwrap_or_else(|problem| {
        let row = Row::new(USABLE_OPTIONS, Err(Stop::Fail(problem)), Vec::new());
        vec![Suite { title: "Options".to_owned(), rows: vec![row] }]
    }))
}

const USABLE_OPTIONS: Heading = Heading {
    name: "usable-options",
    level: Level::Must,
    expected: "an HTTP URL, a well-formed payload and a filter that matches a rule",
};
