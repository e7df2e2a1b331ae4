//! `soapbridge status`.

use soapbridge_federation::Status;

use super::reach::{Reach, ask};
use super::{print, print_json};
use crate::cli::ReportArguments;
use crate::config::Config;
use crate::daemon::report::RouteReport;
use crate::failure::Result;

pub(crate) async fn run(arguments: ReportArguments) -> Result<()> {
    let config = Config::load(&arguments.file.config)?;
    let reports: Vec<RouteReport> = match Reach::new(&config)? {
        Reach::Daemon(daemon) => ask(&daemon, "routes").await?,
        Reach::Store(store) => (config.routes.iter())
            .map(|route| {
                Ok(RouteReport::new(
                    route,
                    Status::read(store.clone(), route.at(route.listen.clone()))?,
                ))
            })
            .collect::<Result<_>>()?,
    };
    if arguments.json {
        print_json(&reports);
        return Ok(());
    }
    for report in reports {
        print(format_args!(
            "{}: {} -> {} at {}",
            report.name, report.from, report.to, report.target
        ));
        let age = report
            .oldest_seconds
            .map(|seconds| format!(", the oldest for {seconds}s"))
            .unwrap_or_default();
        print(format_args!("  waiting     {}{age}", report.backlog));
        print(format_args!(
            "  sequences   {} in, {} out",
            report.inbound_sequences, report.outbound_sequences
        ));
        if let Some(error) = report.last_error {
            print(format_args!("  last error  {error}"));
        }
    }
    Ok(())
}
