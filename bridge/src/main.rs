//! The `soapbridge` program.

mod cli;
mod commands;
mod config;
mod daemon;
mod failure;
mod net;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::cli::{Cli, Command};
use crate::failure::{Failure, Result};

fn main() -> ExitCode {
    let cli = Cli::parse();
    start_logging(&cli.command);
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {failure}");
            failure.exit_code()
        }
    }
}

fn run(command: Command) -> Result<()> {
    let mut runtime = match command {
        Command::Run(_) | Command::Demo(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let runtime = runtime.enable_all().build().map_err(Failure::because("cannot start"))?;
    let result = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => commands::demo::run(arguments).await,
            Command::Run(arguments) => daemon::run(arguments.config()?).await,
            Command::Check(file) => commands::check::run(&file).await,
            Command::Send(arguments) => commands::send::run(arguments).await,
            Command::Status(arguments) => commands::status::run(arguments).await,
            Command::DeadLetters(command) => commands::dead_letters::run(command).await,
        }
    });
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

fn start_logging(command: &Command) {
    let default = match command {
        Command::Run(_) => "info,sled=off",
        Command::Demo(_) => "error",
        _ => "warn,sled=off",
    };
    tracing_subscriber::fmt()
        .with_env_filter(
            EnvFilter::try_from_env("SOAPBRIDGE_LOG").unwrap_or_else(|_| default.into()),
        )
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .with_writer(std::io::stderr)
        .init();
}
