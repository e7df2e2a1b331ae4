//! `soapbridge dead-letters`.

use soapbridge_federation::DeadLetter;
use soapbridge_soap::xml::Excerpt;

use super::reach::{Reach, ask};
use super::{print, print_json};
use crate::cli::{DeadLetterCommand, ReportArguments};
use crate::config::Config;
use crate::daemon::report::LetterReport;
use crate::failure::{Failure, Result};

pub(crate) async fn run(command: DeadLetterCommand) -> Result<()> {
    match command {
        DeadLetterCommand::List(arguments) => list(&arguments).await,
        DeadLetterCommand::Show { id, report } => show(&id, &report).await,
    }
}

async fn list(arguments: &ReportArguments) -> Result<()> {
    let config = Config::load(&arguments.file.config)?;
    let mut letters = Vec::new();
    match Reach::new(&config)? {
        Reach::Daemon(daemon) => letters = ask(&daemon, "dead-letters").await?,
        Reach::Store(store) => {
            for route in &config.routes {
                letters.extend(
                    DeadLetter::list(store.clone(), route.name())?
                        .into_iter()
                        .map(|letter| LetterReport::new(letter, None)),
                );
            }
        }
    }
    match arguments.json {
        true => print_json(&letters),
        false if letters.is_empty() => print("no dead letters"),
        false => letters.iter().for_each(summarise),
    }
    Ok(())
}

async fn show(id: &str, arguments: &ReportArguments) -> Result<()> {
    let letter: LetterReport = match Reach::new(&Config::load(&arguments.file.config)?)? {
        Reach::Daemon(daemon) => ask(&daemon, &format!("dead-letters/{id}")).await?,
        Reach::Store(store) => {
            let found = DeadLetter::read(store, id)?;
            let (letter, envelope) =
                found.ok_or_else(|| Failure::Failed("there is no such dead letter".into()))?;
            LetterReport::new(letter, Some(envelope))
        }
    };
    if arguments.json {
        print_json(&letter);
    } else {
        summarise(&letter);
        print(letter.envelope.unwrap_or_default());
    }
    Ok(())
}

fn summarise(letter: &LetterReport) {
    print(format_args!(
        "{}  {}  {}  {}",
        letter.id,
        letter.time,
        Excerpt(&letter.message_id),
        letter.reason
    ));
}
