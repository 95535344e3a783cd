//! The `import` command.
//!
//! A file is read three times: a survey finds what its fields are, a check converts every row, and
//! only then is the collection created or changed and the rows stored.

mod column;
mod documents;
mod plan;
mod survey;
mod target;

use std::path::PathBuf;
use std::time::Instant;

use clewdb_protocol::{Database, Error, Result};
use documents::Documents;
use plan::{Ids, Plan};
use serde::Serialize;
use survey::Survey;
use target::Target;

use super::load::{self, Feed, Progress, RowCounts, after_storing, counted, note, run_reader};
use super::number::Decimal;
use super::read::{ReadArgs, Source};
use super::{SchemaArgs, Stdout};

/// Load documents from JSON Lines, JSON, CSV, TSV, Parquet, .npy or .fvecs, gzipped or not
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ImportArgs {
    /// The collection, which is created if need be
    pub collection: String,
    /// The file, or - for standard input
    pub file: PathBuf,
    /// A .npy or .fvecs file with the vector for each row of FILE
    #[arg(long, value_name = "FILE", conflicts_with_all = ["vector_field", "no_vector"])]
    pub vectors: Option<PathBuf>,
    /// The field that holds the id [default: id or _id, else the row number]
    #[arg(long, value_name = "FIELD")]
    pub id_field: Option<String>,
    /// Number rows that have no id from N instead of 0
    #[arg(long, value_name = "N", conflicts_with = "id_field")]
    pub id_offset: Option<u64>,
    /// The field that holds the vector [default: the only one that could]
    #[arg(long, value_name = "FIELD")]
    pub vector_field: Option<String>,
    /// Store the vector under this name, in a collection of named vectors
    #[arg(long, value_name = "NAME")]
    pub vector_name: Option<String>,
    /// Keep lists of numbers in the payload, and take none as the vector
    #[arg(long, conflicts_with_all = ["vector_field", "vector_name"])]
    pub no_vector: bool,
    /// The decimal mark of a table's numbers, where they could be read both ways
    #[arg(long, value_enum, value_name = "MARK")]
    pub decimal: Option<Decimal>,
    /// Keep a table's column as text even if it looks like numbers; may be repeated
    #[arg(long, value_name = "FIELD")]
    pub string_field: Vec<String>,
    #[command(flatten)]
    schema: SchemaArgs,
    #[command(flatten)]
    read: ReadArgs,
}

/// What an import did.
#[derive(Debug, Serialize)]
pub(super) struct Report {
    collection: String,
    #[serde(flatten)]
    pub(super) counts: RowCounts,
    id_field: Option<String>,
    vector_field: Option<String>,
    seconds: f64,
    #[serde(skip)]
    pub(super) notes: Vec<String>,
}

/// A file that has passed its checks.
struct Checked {
    source: Source,
    documents: Documents,
    rows: Option<u64>,
    /// Present if the rows are numbered from 0.
    fingerprint: Option<String>,
    notes: Vec<String>,
}

impl ImportArgs {
    /// Returns when every row is stored and indexed. If it is dropped or fails, some rows may have
    /// been stored, and running it again is safe.
    pub async fn run(self, db: &Database, json: bool) -> Result<()> {
        let report = self.import(db).await?;
        report.notes.iter().for_each(note);
        let mut out = Stdout::new();
        if json {
            out.json(&report)?;
        } else {
            let Report { collection, counts, seconds, .. } = &report;
            let (rows, remarks) = (counted(counts.stored, "row"), counts.remarks("id"));
            out.line(format_args!(
                "Imported {rows} into {collection} in {seconds:.1} s.{remarks}"
            ))?;
        }
        out.flush()
    }

    pub(super) async fn import(self, db: &Database) -> Result<Report> {
        let started = Instant::now();
        let target = Target::find(db, &self.collection).await?;
        let checked = {
            let (args, target) = (self.clone(), target.clone());
            run_reader(move || args.check(&target)).await
        };
        let Checked { source, documents, rows, fingerprint, notes } =
            checked.map_err(|error| after_storing(0, &error))?;
        let sink = target.prepare(&self, &documents, fingerprint).await?;
        let plan = documents.plan();
        let (id_field, vector_field) = (plan.ids.field().map(str::to_owned), plan.found_vector());
        let counts = load::upload(Feed::start(source, documents)?, sink, rows).await?;

        let _progress = Progress::waiting("Indexing");
        let indexed = db.collection(&self.collection).wait_until_indexed().await;
        indexed.map_err(|error| after_storing(counts.stored, &error))?;
        let seconds = started.elapsed().as_secs_f64();
        Ok(Report { collection: self.collection, counts, id_field, vector_field, seconds, notes })
    }

    fn check(&self, target: &Target) -> Result<Checked> {
        if self.file.as_os_str() == "-" && self.vectors.as_ref() == Some(&self.file) {
            return Err(Error::invalid("only one of FILE and --vectors can be standard input"));
        }
        let spellings = self.schema.text.iter().chain(&self.id_field).chain(&self.vector_field);
        let spellings = spellings.chain(target.indexed_fields()).cloned().collect();
        let mut source = Source::open(&self.file, &self.read, spellings)?;
        let mut notes = source.notes()?;
        if let Some(vectors) = &self.vectors {
            source = source.paired_with(vectors)?;
        }
        let survey = Survey::take(&mut source)?;
        let plan = Plan::new(self, &survey, target, source.delimiter(), &mut notes)
            .map_err(|error| error.about(source.name()))?;
        target.check_flags(&self.schema, &plan)?;
        let fingerprint = match plan.ids {
            Ids::Numbered { from: 0 } => Some(source.fingerprint()?),
            _ => None,
        };
        if let (Some(fingerprint), None) = (&fingerprint, self.id_offset) {
            target.check_numbering(fingerprint).map_err(|error| error.about(source.name()))?;
        }
        let mut documents = Documents::new(plan, target.vectors(), self.schema.clone());
        let rows = load::check(&mut source, &mut documents)?;
        Ok(Checked { source, documents, rows, fingerprint, notes })
    }
}
