//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use http::Uri;
use soapbridge_federation::{
    Acknowledge, AddressingVersion, Inbound, Outbound, Protocol, Replies, ReplyPattern, Route,
    SoapVersion, WsrmVersion,
};

use crate::config::value::{Url, Value};
use crate::config::{self, Config, RouteConfig};
use crate::failure::{Failure, Result};

/// A durable bridge between WS-ReliableMessaging, WS-Reliability and plain SOAP.
#[derive(Debug, Parser)]
#[command(
    name = "soapbridge",
    version,
    after_help = "Exit status: 0 done, 1 failed, 2 bad usage or configuration."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Carry messages through a bridge that is killed on the way, and count what arrives
    Demo(DemoArguments),
    /// Run the bridge, from a file or as one route given by flags
    Run(Box<RunArguments>),
    /// Check a configuration file, then exit
    Check(ConfigFile),
    /// Send files reliably, and wait until they are acknowledged
    Send(Box<SendArguments>),
    /// Show each route's backlog and trouble
    Status(ReportArguments),
    /// Look at the messages that could not be delivered
    #[command(subcommand)]
    DeadLetters(DeadLetterCommand),
}

#[derive(Debug, Args)]
pub(crate) struct ConfigFile {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_FILE)]
    pub(crate) config: PathBuf,
}

#[derive(Debug, Args)]
pub(crate) struct ReportArguments {
    #[command(flatten)]
    pub(crate) file: ConfigFile,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum DeadLetterCommand {
    /// List them, oldest first
    List(ReportArguments),
    /// Print one with its envelope
    Show {
        /// As `list` gives it
        id: String,
        #[command(flatten)]
        report: ReportArguments,
    },
}

#[derive(Debug, Args)]
pub(crate) struct DemoArguments {
    /// How many messages to send
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub(crate) messages: u32,
    /// The percentage of requests, and of responses, to drop
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(0..=40))]
    pub(crate) loss: u8,
    /// How often to kill the bridge
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(0..=100))]
    pub(crate) kills: u32,
}

#[derive(Debug, Args)]
pub(crate) struct RunArguments {
    /// The configuration file [default: soapbridge.toml]
    #[arg(long, short, value_name = "FILE", conflicts_with = "from")]
    config: Option<PathBuf>,
    /// The protocol that senders speak: soap, wsrm or wsreliability
    #[arg(long, value_name = "PROTOCOL", value_parser = Protocol::parse, requires_all = ["listen", "to", "target"], help_heading = ONE_ROUTE)]
    from: Option<Protocol>,
    /// The URL that senders post to
    #[arg(long, value_name = "URL", value_parser = Url::parse, requires = "from", help_heading = ONE_ROUTE)]
    listen: Option<Url>,
    /// The protocol that the target speaks
    #[arg(long, value_name = "PROTOCOL", value_parser = Protocol::parse, requires = "from", help_heading = ONE_ROUTE)]
    to: Option<Protocol>,
    /// The target's URL
    #[arg(long, value_name = "URL", value_parser = Url::parse, requires = "from", help_heading = ONE_ROUTE)]
    target: Option<Url>,
    /// The store's folder [default: data]
    #[arg(long, value_name = "FOLDER", requires = "from", help_heading = ONE_ROUTE)]
    store: Option<PathBuf>,
    /// Where to serve /live and /ready, such as 127.0.0.1:9090
    #[arg(long, value_name = "ADDRESS", value_parser = SocketAddr::parse, requires = "from", help_heading = ONE_ROUTE)]
    admin: Option<SocketAddr>,
    /// When to acknowledge: stored (default) or delivered
    #[arg(long, value_name = "WHEN", value_parser = Acknowledge::parse, requires = "from", help_heading = ONE_ROUTE)]
    acknowledge: Option<Acknowledge>,
    #[command(flatten)]
    options: TargetOptions,
}

const ONE_ROUTE: &str = "One route, with no file";

impl RunArguments {
    pub(crate) fn config(self) -> Result<Config> {
        let (Some(from), Some(Url(listen)), Some(to), Some(Url(target))) =
            (self.from, self.listen, self.to, self.target)
        else {
            if self.options != TargetOptions::default() {
                return Err(Failure::Usage(
                    "options for the target go with --from; with a file, set them there".into(),
                ));
            }
            return Config::load(&self.config.unwrap_or_else(|| config::DEFAULT_FILE.into()));
        };
        config::check_route(&listen, &target).map_err(Failure::Usage)?;
        let route = RouteConfig {
            route: Route::new("default")
                .replies(self.options.replies())
                .acknowledge(self.acknowledge.unwrap_or_default()),
            from: Inbound::new(from),
            to: self.options.outbound(to, target)?,
            listen,
        };
        let mut config =
            Config::new(self.store.unwrap_or_else(|| config::DEFAULT_STORE.into()), vec![route]);
        config.admin = self.admin;
        Ok(config)
    }
}

#[derive(Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "The target")]
pub(crate) struct TargetOptions {
    /// The version of WS-RM: 1.1 (default) or 1.0
    #[arg(long, value_name = "VERSION", value_parser = WsrmVersion::parse)]
    rm_version: Option<WsrmVersion>,
    /// Convert to this version of SOAP: 1.1 or 1.2
    #[arg(long, value_name = "VERSION", value_parser = SoapVersion::parse)]
    pub(crate) soap: Option<SoapVersion>,
    /// The version of WS-Addressing: 2005/08 (default) or 2004/08
    #[arg(long, value_name = "VERSION", value_parser = AddressingVersion::parse)]
    addressing: Option<AddressingVersion>,
    /// How acknowledgements come back: response (default), callback or poll
    #[arg(long, value_name = "PATTERN", value_parser = ReplyPattern::parse)]
    pub(crate) reply_pattern: Option<ReplyPattern>,
    /// Wait for the reply to each message
    #[arg(long)]
    replies: bool,
}

impl TargetOptions {
    pub(crate) fn outbound(&self, protocol: Protocol, url: Uri) -> Result<Outbound> {
        if self.rm_version.is_some() && protocol != Protocol::Wsrm {
            return Err(Failure::Usage("--rm-version is for a wsrm target only".into()));
        }
        if self.reply_pattern.is_some() && protocol == Protocol::Soap {
            return Err(Failure::Usage(
                "--reply-pattern is for a wsrm or wsreliability target only".into(),
            ));
        }
        let outbound = Outbound::new(protocol, url)
            .version(self.rm_version.unwrap_or_default())
            .addressing(Some(self.addressing.unwrap_or_default()))
            .reply_pattern(self.reply_pattern.unwrap_or_default());
        Ok(self.soap.into_iter().fold(outbound, Outbound::soap_version))
    }

    pub(crate) fn replies(&self) -> Replies {
        if self.replies { Replies::All } else { Replies::None }
    }
}

#[derive(Debug, Args)]
pub(crate) struct SendArguments {
    /// The protocol that the target speaks: soap, wsrm or wsreliability
    #[arg(long, value_parser = Protocol::parse)]
    pub(crate) protocol: Protocol,
    /// The target's URL
    #[arg(long, value_name = "URL", value_parser = Url::parse)]
    pub(crate) to: Url,
    /// SOAP envelopes, or XML to put into a body; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
    /// The action of messages that have no wsa:Action
    #[arg(long, value_name = "URI")]
    pub(crate) action: Option<String>,
    /// Give up after this long
    #[arg(long, default_value = "30s", value_parser = Duration::parse)]
    pub(crate) timeout: Duration,
    #[command(flatten)]
    pub(crate) options: TargetOptions,
}
