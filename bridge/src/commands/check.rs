//! `soapbridge check`.

use super::print;
use crate::cli::ConfigFile;
use crate::config::Config;
use crate::failure::Result;

pub(crate) async fn run(file: &ConfigFile) -> Result<()> {
    let config = Config::load(&file.config)?;
    for route in &config.routes {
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
