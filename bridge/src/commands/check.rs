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
        route.at(route.listen.clone()).check()?;
        let (from, to) = (route.from.protocol(), route.to.protocol());
        print(format_args!(
            "{}: {from} on {} -> {to} at {}",
            route.name(),
            route.listen,
            route.to.url()
        ));
    }
    print(format_args!("{} is valid", file.config.display()));
    Ok(())
}
