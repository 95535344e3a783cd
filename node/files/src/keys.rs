//! The `import-keys` and `export-keys` commands, and the JSON line of a key and its value.

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use clewdb_protocol::{Batch, Database, Entry, Error, Range, Result, limits};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::load::{self, Convert, Feed, RowCounts, Sink, after_storing, counted, note, run_reader};
use super::read::{Cell, ReadArgs, Row, Source, excerpt, loose};
use super::{Stdout, nested};

/// An entry as one line of JSON, without the newline: `key` and `value`, or `key_base64` and
/// `value_base64` for bytes that are not UTF-8, and `expires_at_ms` if it expires.
pub fn entry_line(entry: &Entry) -> String {
    let field = |name: &str, bytes: &[u8]| match str::from_utf8(bytes) {
        Ok(text) => format!("\"{name}\":{}", Value::from(text)),
        Err(_) => format!("\"{name}_base64\":\"{}\"", BASE64_STANDARD.encode(bytes)),
    };
    let expiry =
        entry.expires_at_ms.map(|at| format!(",\"expires_at_ms\":{at}")).unwrap_or_default();
    format!("{{{},{}{expiry}}}", field("key", &entry.key), field("value", &entry.value))
}

/// Print keys and their values as JSON Lines that `import-keys` reads back
#[derive(Clone, Debug, clap::Args)]
pub struct ExportKeysArgs {
    /// Only the keys that start with this
    #[arg(long)]
    pub prefix: Option<String>,
}

impl ExportKeysArgs {
    /// Prints the entries in key order. The output is JSON with or without `--json`.
    pub async fn run(self, db: &Database, _json: bool) -> Result<()> {
        let mut out = Stdout::new();
        let mut entries = db.scan(Range::prefix(self.prefix.unwrap_or_default()));
        while let Some(entry) = entries.next().await {
            out.line(entry_line(&entry?))?;
        }
        out.flush()
    }
}

/// Load keys and values from JSON Lines, JSON, CSV, TSV or Parquet, gzipped or not
#[derive(Clone, Debug, clap::Args)]
pub struct ImportKeysArgs {
    /// The file, or - for standard input. Its fields are key and value (or key_base64 and
    /// value_base64), and perhaps expires_at_ms
    pub file: PathBuf,
    #[command(flatten)]
    read: ReadArgs,
}

impl ImportKeysArgs {
    /// Returns when every row is stored. If it is dropped or fails, some rows may have been
    /// stored, and running it again is safe.
    pub async fn run(self, db: &Database, json: bool) -> Result<()> {
        let started = Instant::now();
        let counts = self.import(db).await?;
        let (mut out, seconds) = (Stdout::new(), started.elapsed().as_secs_f64());
        if json {
            let mut report = json!(counts);
            report["seconds"] = seconds.into();
            out.json(&report)?;
        } else {
            let (rows, remarks) = (counted(counts.stored, "row"), counts.remarks("key"));
            out.line(format_args!("Imported {rows} in {seconds:.1} s.{remarks}"))?;
        }
        out.flush()
    }

    pub(super) async fn import(self, db: &Database) -> Result<RowCounts> {
        let checked = run_reader(move || {
            let mut source = Source::open(&self.file, &self.read, Vec::new())?;
            let mut entries = Entries::default();
            let rows = load::check(&mut source, &mut entries)?;
            source.notes()?.iter().for_each(note);
            if entries.expired > 0 {
                note(format_args!(
                    "{} expired, and will be absent",
                    counted(entries.expired, "key")
                ));
            }
            Ok((source, rows))
        });
        let (source, rows) = checked.await.map_err(|error| after_storing(0, &error))?;
        load::upload(Feed::start(source, Entries::default())?, KeySink(db.clone()), rows).await
    }
}

#[derive(Default)]
struct Entries {
    expired: u64,
}

impl Convert for Entries {
    type Item = Entry;

    fn convert(&mut self, row: Row) -> Result<(Entry, usize)> {
        let (mut key, mut value, mut expiry) = (None, None, None);
        for (name, cell) in row.fields? {
            let Some(text) = text(cell)? else { continue };
            let invalid =
                |what: &str| Error::invalid(format!("the field {} {what}", excerpt(&name)));
            let decoded = || BASE64_STANDARD.decode(&text).map_err(|_| invalid("is not base64"));
            let (slot, bytes) = match loose(&name).as_str() {
                "key" => (&mut key, text.into_bytes()),
                "value" => (&mut value, text.into_bytes()),
                "keybase64" => (&mut key, decoded()?),
                "valuebase64" => (&mut value, decoded()?),
                "expiresatms" if text.is_empty() => continue,
                "expiresatms" => {
                    let at = text.parse().map_err(|_| invalid("is not milliseconds since 1970"))?;
                    expiry = Some(at);
                    continue;
                }
                _ => {
                    return Err(invalid(
                        "is none of key, value, key_base64, value_base64 and expires_at_ms; \
                         documents go in with `import`",
                    ));
                }
            };
            // A table has both spellings as columns, and leaves one of them blank.
            match slot.as_ref().map(Bytes::is_empty) {
                None | Some(true) => *slot = Some(Bytes::from(bytes)),
                Some(false) if bytes.is_empty() => {}
                Some(false) => return Err(invalid("is given in two spellings")),
            }
        }
        let key = key.ok_or_else(|| Error::invalid("the row has no key"))?;
        let value = value.ok_or_else(|| Error::invalid("the row has no value"))?;
        limits::check_bytes("the key", key.len(), limits::KEY_BYTES)?;
        limits::check_bytes("the value", value.len(), limits::VALUE_BYTES)?;
        self.expired += u64::from(expiry.is_some_and(|at| time_left(at).is_none()));
        let size = key.len() + value.len();
        Ok((Entry::new(key, value, expiry), size))
    }
}

/// A string as it is, and any other value as its JSON.
fn text(cell: Cell) -> Result<Option<String>> {
    Ok(match cell {
        Cell::Text(text) | Cell::Typed(Value::String(text)) => Some(text),
        Cell::Json(raw) if raw.get().starts_with('"') => Some(nested::parse(&raw)?),
        Cell::Json(raw) => Some(raw.get().to_owned()).filter(|json| json != "null"),
        Cell::Typed(value) => Some(value.to_string()),
        Cell::Floats(floats) => Some(format!("{floats:?}")),
    })
}

/// The lifetime that ends at `expires_at_ms`, unless that has passed.
fn time_left(expires_at_ms: u64) -> Option<Duration> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    expires_at_ms.checked_sub(now).filter(|&left| left > 0).map(Duration::from_millis)
}

struct KeySink(Database);

impl Sink for KeySink {
    type Item = Entry;

    fn identity(entry: &Entry) -> u128 {
        xxh3_128(&entry.key)
    }

    /// Lifetimes are worked out at each attempt, so that waiting does not lengthen them.
    async fn write(&self, entries: &[Entry]) -> Result<()> {
        let add = |batch: Batch, entry: &Entry| match entry.expires_at_ms.map(time_left) {
            None => batch.put(&entry.key, &entry.value),
            Some(Some(ttl)) => batch.put_with_ttl(&entry.key, &entry.value, ttl),
            // The same outcome as if it had been stored a moment before it expired.
            Some(None) => batch.delete(&entry.key),
        };
        self.0.write_many(entries.iter().fold(Batch::new(), add)).await
    }
}
