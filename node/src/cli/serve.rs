//! `serve`: a node's settings from flags, variables and a file, and its life as a process.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches, value_parser};
use clewdb_cli::{DEFAULT_ADDR, DEFAULT_DATA, Hangup, Stop};
use clewdb_protocol::{Error, Result, blocking};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::reload::Reloader;
use super::telemetry::{Logging, install_metrics};
use crate::config::SETTINGS;
use crate::{Config, Node};

/// The settings of the process, as opposed to those of its node: name, notation and help.
const PROCESS_SETTINGS: [(&str, &str, &str); 3] = [
    (
        "config",
        "FILE",
        "A TOML file of settings, named as these flags are. Flags and variables win",
    ),
    ("log", "LEVEL", "What to log: error, warn, info or debug [default: warn]"),
    ("log-format", "FORMAT", "text or json [default: text]"),
];
/// For a parent process that must not leave the node behind, however it dies.
const STOP_WITH_STDIN: &str = "stop-with-stdin";

pub(super) type Values = BTreeMap<String, Vec<OsString>>;

#[derive(Clone)]
pub(super) struct Serve {
    /// From flags, or else from variables.
    values: Values,
    stop_with_stdin: bool,
}

fn flags() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    SETTINGS.iter().map(|s| (s.name, s.notation, s.help)).chain(PROCESS_SETTINGS)
}

impl Args for Serve {
    fn augment_args(command: clap::Command) -> clap::Command {
        let flag = |(name, notation, help): (&'static str, &'static str, &'static str)| {
            let variable = format!("CLEWDB_{}", name.to_uppercase().replace('-', "_"));
            let flag = Arg::new(name).long(name).value_name(notation).help(help).env(variable);
            let flag = flag.action(ArgAction::Append).value_parser(value_parser!(OsString));
            if notation == "BOOL" {
                flag.num_args(0..=1).default_missing_value("true")
            } else {
                flag
            }
        };
        let tied =
            Arg::new(STOP_WITH_STDIN).long(STOP_WITH_STDIN).action(ArgAction::SetTrue).hide(true);
        command.args(flags().map(flag)).arg(tied)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Serve {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |(name, ..): (&str, _, _)| {
            Some((name.to_owned(), matches.get_many(name)?.cloned().collect()))
        };
        Ok(Self {
            values: flags().filter_map(given).collect(),
            stop_with_stdin: matches.get_flag(STOP_WITH_STDIN),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|serve| *self = serve)
    }
}

impl Serve {
    /// Names the first setting that is unknown or impossible, and touches nothing.
    pub(super) fn check(&self) -> Result<()> {
        interpret(self.values()?)?.0.resolve().map(drop)
    }

    pub(super) async fn run(self) -> Result<()> {
        let mut hangups = Hangup::listen()?;
        let values = self.values()?;
        let (config, logging) = interpret(values.clone())?;
        let reloader = Reloader::new(self.clone(), values, logging.install());
        raise_open_file_limit();
        let config = config.served(install_metrics());
        let mut signals = Stop::listen()?;
        let stop = async {
            tokio::select! {
                () = signals.requested() => {}
                () = end_of_stdin(), if self.stop_with_stdin => {}
            }
        };
        tokio::pin!(stop);
        let node = tokio::select! {
            node = Node::start(config) => node?,
            () = &mut stop => return Ok(()),
        };

        let addr = node.addr().map(|addr| addr.to_string()).unwrap_or_default();
        let http = node.http_addr().map_or_else(|| "off".to_owned(), |addr| addr.to_string());
        // A node serves whether or not anyone is reading its output.
        _ = writeln!(std::io::stdout(), "ready addr={addr} name={} http={http}", node.name());
        let reloads = async {
            loop {
                hangups.received().await;
                reloader.reload(&node).await;
            }
        };
        tokio::select! {
            () = stop => {}
            () = reloads => {}
            _ = node.failed() => {}
        }
        node.shutdown().await
    }

    /// The settings of the file as it is now, under those of the flags and variables.
    pub(super) fn values(&self) -> Result<Values> {
        let mut given = self.values.clone();
        let file = given.remove("config").and_then(|mut files| files.pop()).map(PathBuf::from);
        let mut values = file.map_or_else(|| Ok(Values::new()), |file| read_file(&file))?;
        values.extend(given);
        Ok(values)
    }
}

pub(super) fn interpret(mut values: Values) -> Result<(Config, Logging)> {
    let mut take = |name: &str| Some(values.remove(name)?.pop()?.to_string_lossy().into_owned());
    let logging = Logging::new(take("log").as_deref(), take("log-format").as_deref())?;
    let mut config = Config::new(DEFAULT_DATA).listen(DEFAULT_ADDR);
    for (name, values) in values {
        config = values.into_iter().fold(config, |config, value| config.set_raw(&name, value));
    }
    Ok((config, logging))
}

/// Raises the soft limit to the hard one. The node fits itself to whatever comes of that.
fn raise_open_file_limit() {
    /// The most that macOS always accepts, although it calls its hard limit infinite.
    const OPEN_MAX: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raise = |current| setrlimit(Resource::Nofile, Rlimit { current, maximum });
    if raise(maximum).is_err() && current.is_some_and(|current| current < OPEN_MAX) {
        _ = raise(Some(OPEN_MAX));
    }
}

fn read_file(file: &Path) -> Result<Values> {
    let text = std::fs::read_to_string(file).map_err(|cause| Error::io("read", file, &cause))?;
    let table: toml::Table = text.parse().map_err(|cause: toml::de::Error| {
        let line = 1 + cause
            .span()
            .map_or(0, |span| text.bytes().take(span.start).filter(|&b| b == b'\n').count());
        Error::invalid(format!("{}, line {line}: {}", file.display(), cause.message()))
    })?;
    let scalar = |value: toml::Value| match value {
        toml::Value::String(text) => OsString::from(text),
        other => other.to_string().into(),
    };
    let setting = |(name, value): (String, toml::Value)| match value {
        toml::Value::Array(items) => {
            (name.replace('_', "-"), items.into_iter().map(scalar).collect())
        }
        value => (name.replace('_', "-"), vec![scalar(value)]),
    };
    Ok(table.into_iter().map(setting).collect())
}

async fn end_of_stdin() {
    _ = blocking::spawn(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink())).await;
}
