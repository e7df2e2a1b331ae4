//! `soapbridge dead-letters`.

use soapbridge_soap::xml::Excerpt;

use super::reach::Reach;
use super::{print, print_json};
use crate::admin::report::LetterReport;
use crate::cli::{DeadLetterCommand, LetterSelection, ReportArguments};
use crate::failure::{Failure, Result};

pub(crate) async fn run(command: DeadLetterCommand) -> Result<()> {
    match command {
        DeadLetterCommand::List(arguments) => list(&arguments).await,
        DeadLetterCommand::Show { id, report } => show(&id, &report).await,
        DeadLetterCommand::Replay(selection) => clear(selection, "replay", "replayed").await,
        DeadLetterCommand::Purge(LetterSelection { id: None, all: false, .. }) => Err(
            Failure::Usage("a purge cannot be undone; name the dead letter, or give --all".into()),
        ),
        DeadLetterCommand::Purge(selection) => clear(selection, "purge", "purged").await,
    }
}

async fn list(arguments: &ReportArguments) -> Result<()> {
    let letters: Vec<LetterReport> =
        Reach::new(&arguments.instance)?.get(&["dead-letters"]).await?;
    match arguments.json {
        true => print_json(&letters),
        false if letters.is_empty() => print("no dead letters"),
        false => letters.iter().for_each(summarise),
    }
    Ok(())
}

async fn show(id: &str, arguments: &ReportArguments) -> Result<()> {
    let letter: LetterReport = Reach::new(&arguments.instance)?.get(&["dead-letters", id]).await?;
    if arguments.json {
        print_json(&letter);
    } else {
        summarise(&letter);
        print(letter.envelope.unwrap_or_default());
    }
    Ok(())
}

/// Does `verb` to the selected dead letters, oldest first, and says of each that it is `done`.
async fn clear(selection: LetterSelection, verb: &str, done: &str) -> Result<()> {
    let reach = Reach::new(&selection.report.instance)?;
    let ids = match selection.id {
        Some(id) => vec![id],
        None => {
            let mut letters: Vec<LetterReport> = reach.get(&["dead-letters"]).await?;
            letters.retain(|letter| {
                selection.route.as_ref().is_none_or(|route| *route == letter.route)
            });
            for reply in letters.extract_if(.., |letter| letter.is_reply && verb == "replay") {
                eprintln!("skipped {}: it is a reply, and has nowhere to go", reply.id);
            }
            letters.into_iter().map(|letter| letter.id).collect()
        }
    };
    for id in &ids {
        reach.post(&["dead-letters", id, verb]).await?;
        if !selection.report.json {
            print(format_args!("{done} {id}"));
        }
    }
    match selection.report.json {
        true => print_json(&ids),
        false if ids.is_empty() => print(format_args!("nothing to {verb}")),
        false => {}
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
