//! `soapbridge check`.

use super::print;
use crate::cli::ConfigFile;
use crate::config::Config;
use crate::failure::{Failure, Result};
use crate::wsdl::{self, Problem};

pub(crate) async fn run(file: &ConfigFile) -> Result<()> {
    let config = Config::load(&file.config)?;
    for route in &config.routes {
        let route = match wsdl::complete(route, None).await {
            Ok(complete) => complete,
            Err(Problem::Unusable(problem)) => return Err(Failure::Usage(problem)),
            Err(Problem::Unreachable(problem)) => {
                tracing::warn!(
                    route = route.name(),
                    "the target's demands were not checked: {problem}"
                );
                route.clone()
            }
        };
        route.whole().check()?;
        let [(from, listen), (to, target)] = route.ends();
        print(format_args!("{}: {from} on {listen} -> {to} at {target}", route.name()));
    }
    print(format_args!("{} is valid", file.config.display()));
    Ok(())
}
