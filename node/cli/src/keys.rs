//! `put`, `get`, `delete`, `expire` and `scan`.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clewdb_protocol::{
    Condition, Database, Entry, Error, ErrorKind, Range, RecordVersion, Result, limits,
};
use serde_json::json;

use super::output::{self, printable};
use clewdb_files::{Stdout, entry_line};

#[derive(Args)]
pub(super) struct Put {
    key: OsString,
    #[arg(
        required_unless_present = "file",
        conflicts_with = "file",
        allow_negative_numbers = true
    )]
    value: Option<OsString>,
    /// Read the value from this file, or from standard input if it is -
    #[arg(long)]
    file: Option<PathBuf>,
    /// Expire the key after this long, such as 30s or 7d
    #[arg(long, value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Only if the key has this version, which get --json prints
    #[arg(long, value_name = "VERSION", conflicts_with = "if_absent")]
    if_version: Option<RecordVersion>,
    /// Only if there is no such key
    #[arg(long)]
    if_absent: bool,
}

impl Put {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        let value = match &self.file {
            Some(file) => read_input("value", file, limits::VALUE_BYTES)?,
            None => self.value.unwrap_or_default().into_encoded_bytes(),
        };
        let absent = self.if_absent.then_some(Condition::Absent);
        let version = match (self.if_version.map(Condition::from).or(absent), self.ttl) {
            (None, None) => db.put(key, value).await.map(|()| None)?,
            (None, Some(ttl)) => db.put_with_ttl(key, value, ttl).await.map(|()| None)?,
            (Some(condition), None) => Some(db.put_if(key, value, condition).await?),
            (Some(condition), Some(ttl)) => {
                Some(db.put_with_ttl_if(key, value, ttl, condition).await?)
            }
        };
        match version {
            Some(version) if json => {
                output::line(json!({"acknowledged": true, "version": version}))
            }
            _ => acknowledge(json),
        }
    }
}

/// Reads `what` from a file, or from standard input if that is `-`.
pub(super) fn read_input(what: &str, file: &Path, limit: usize) -> Result<Vec<u8>> {
    let failed = |cause: std::io::Error| Error::io("read", file, &cause);
    let source: Box<dyn Read> = if file == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file).map_err(failed)?)
    };
    let mut value = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut value).map_err(failed)?;
    if value.len() > limit {
        return Err(Error::invalid(format!(
            "the {what} in {} is over the limit of {} MiB; make it smaller or split it",
            file.display(),
            limit >> 20
        )));
    }
    Ok(value)
}

#[derive(Args)]
pub(super) struct Get {
    key: OsString,
}

impl Get {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        let mut out = Stdout::new();
        if json {
            out.line(describe(db, key).await?.ok_or_else(|| missing(key))?)?;
        } else {
            out.bytes(&db.get(key).await?.ok_or_else(|| missing(key))?)?;
            if std::io::stdout().is_terminal() {
                out.bytes(b"\n")?;
            }
        }
        out.flush()
    }
}

/// A key's line of JSON, with its version and its expiry unless the node is of 0.1.0.
async fn describe(db: &Database, key: &[u8]) -> Result<Option<String>> {
    let line = |value, expiry| entry_line(&Entry::new(key.to_vec().into(), value, expiry));
    match db.get_versioned(key).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            Ok(db.get(key).await?.map(|value| line(value, None)))
        }
        found => Ok(found?.map(|found| {
            let line = line(found.value, found.expires_at_ms);
            format!("{},\"version\":\"{}\"}}", &line[..line.len() - 1], found.version)
        })),
    }
}

fn missing(key: &[u8]) -> Error {
    Error::not_found(format!("there is no key \"{}\"", printable(key)))
}

#[derive(Args)]
pub(super) struct Delete {
    key: OsString,
    /// Only if the key has this version, which get --json prints
    #[arg(long, value_name = "VERSION")]
    if_version: Option<RecordVersion>,
}

impl Delete {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        match self.if_version {
            Some(version) => db.delete_if(key, version).await?,
            None => db.delete(key).await?,
        }
        acknowledge(json)
    }
}

#[derive(Args)]
pub(super) struct Expire {
    key: OsString,
    /// How long from now, such as 30s or 7d
    #[arg(
        required_unless_present = "never",
        conflicts_with = "never",
        value_parser = humantime::parse_duration
    )]
    ttl: Option<Duration>,
    /// Take its expiry away
    #[arg(long)]
    never: bool,
}

impl Expire {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        if db.set_ttl(key, self.ttl).await? { acknowledge(json) } else { Err(missing(key)) }
    }
}

fn acknowledge(json: bool) -> Result<()> {
    if json { output::line(json!({"acknowledged": true})) } else { Ok(()) }
}

#[derive(Args)]
pub(super) struct Scan {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// The lowest key, which is included
    #[arg(long)]
    from: Option<OsString>,
    /// The key to stop below, which is left out
    #[arg(long)]
    to: Option<OsString>,
    /// Stop after this many keys
    #[arg(long)]
    limit: Option<usize>,
    /// Go from the highest key down
    #[arg(long)]
    reverse: bool,
}

impl Scan {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let mut range = Range::prefix(self.prefix.unwrap_or_default().as_encoded_bytes())
            .starting_at(self.from.unwrap_or_default().as_encoded_bytes());
        if let Some(to) = self.to {
            range = range.before(to.as_encoded_bytes());
        }
        let scan = db.scan(range).limit(self.limit.unwrap_or(usize::MAX));
        let mut scan = if self.reverse { scan.reverse() } else { scan };
        let mut out = Stdout::new();
        while let Some(entry) = scan.next().await.transpose()? {
            if json {
                out.line(entry_line(&entry))?;
            } else {
                out.line(format_args!("{}\t{}", printable(&entry.key), printable(&entry.value)))?;
            }
        }
        out.flush()
    }
}
