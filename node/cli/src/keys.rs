//! `put`, `get`, `delete` and `scan`.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clewdb_protocol::{Database, Error, Range, Result, limits};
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
}

impl Put {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        let value = match &self.file {
            Some(file) => read_value(file)?,
            None => self.value.unwrap_or_default().into_encoded_bytes(),
        };
        match self.ttl {
            Some(ttl) => db.put_with_ttl(key, value, ttl).await?,
            None => db.put(key, value).await?,
        }
        acknowledge(json)
    }
}

fn read_value(file: &Path) -> Result<Vec<u8>> {
    let failed = |cause: std::io::Error| Error::io("read", file, &cause);
    let source: Box<dyn Read> = if file == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file).map_err(failed)?)
    };
    let mut value = Vec::new();
    source.take(limits::VALUE_BYTES as u64 + 1).read_to_end(&mut value).map_err(failed)?;
    if value.len() > limits::VALUE_BYTES {
        return Err(Error::invalid(format!(
            "the value in {} is over the limit of {} MiB; make it smaller or split it",
            file.display(),
            limits::VALUE_BYTES >> 20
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
        let missing = || Error::not_found(format!("there is no key \"{}\"", printable(key)));
        let value = db.get(key).await?.ok_or_else(missing)?;
        let mut out = Stdout::new();
        if json {
            out.line(entry_line(&clewdb_protocol::Entry::new(key.to_vec().into(), value, None)))?;
        } else {
            out.bytes(&value)?;
            if std::io::stdout().is_terminal() {
                out.bytes(b"\n")?;
            }
        }
        out.flush()
    }
}

#[derive(Args)]
pub(super) struct Delete {
    key: OsString,
}

impl Delete {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        db.delete(self.key.as_encoded_bytes()).await?;
        acknowledge(json)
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
