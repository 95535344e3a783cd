//! `txn`: checks, gets, puts and deletes at one instant, in the JSON that `POST /txn` takes.

use std::path::PathBuf;

use clap::Args;
use clewdb_protocol::{Database, Error, Result, json, limits};

use super::keys::read_input;
use super::output;

#[derive(Args)]
pub(super) struct Txn {
    /// A JSON object with any of the lists check, get, put and delete
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    transaction: Option<String>,
    /// Read the JSON from this file, or from standard input if it is -
    #[arg(long)]
    file: Option<PathBuf>,
}

impl Txn {
    /// The output is JSON with or without `--json`.
    pub(super) async fn run(self, db: &Database, _json: bool) -> Result<()> {
        let text = match &self.file {
            Some(file) => read_input("transaction", file, limits::REQUEST_BYTES)?,
            None => self.transaction.unwrap_or_default().into_bytes(),
        };
        let txn = json::parse(&text).map_err(|cause| {
            json::refusal_or(|| Error::invalid(format!("cannot read the transaction: {cause}")))
        })?;
        output::line(String::from_utf8_lossy(&db.txn(txn).await?))
    }
}
