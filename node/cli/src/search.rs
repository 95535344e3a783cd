//! `search`: one query from the command line, or many from files.

use std::path::PathBuf;

use clap::{ArgGroup, Args, ValueEnum};
use clewdb_protocol::{Database, DocId, Error, Filter, Hit, Query, Result};
use serde::Serialize;

use super::output::{printable, to_json};
use clewdb_files::{QueryFiles, Stdout};

/// A request carries as many queries as keep its reply to about this many hits.
const HITS_PER_REQUEST: usize = 1_000;
const QUERIES_PER_REQUEST: usize = 64;
/// How much of a payload the plain format shows.
const PREVIEW_CHARS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// Score, id and the start of the payload
    Plain,
    /// One JSON object a hit
    Json,
    /// query Q0 doc rank score clewdb
    Trec,
}

#[derive(Args)]
#[command(group(ArgGroup::new("query").required(true).multiple(true)))]
pub(super) struct Search {
    collection: String,
    /// Words to rank by BM25
    #[arg(group = "query")]
    text: Option<String>,
    /// A vector to be near, as a JSON array
    #[arg(long, group = "query", value_name = "JSON")]
    vector: Option<String>,
    /// A JSON Lines file of queries, with the fields _id or id, and text
    #[arg(long, group = "query", value_name = "FILE", conflicts_with_all = ["text", "vector"])]
    queries: Option<PathBuf>,
    /// A .npy or .fvecs file of query vectors, paired with --queries row by row
    #[arg(long, group = "query", value_name = "FILE", conflicts_with_all = ["text", "vector"])]
    query_vectors: Option<PathBuf>,
    /// Search only the documents that match
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// How many hits
    #[arg(short, default_value_t = 10)]
    k: usize,
    /// The breadth of the graph search: higher is slower and finds more
    #[arg(long)]
    ef: Option<usize>,
    /// Compare with every vector instead of walking the graph
    #[arg(long)]
    exact: bool,
    /// Which of the collection's named vectors to search
    #[arg(long, value_name = "NAME")]
    vector_name: Option<String>,
    /// Which of the collection's named text indexes to search
    #[arg(long, value_name = "NAME")]
    text_index: Option<String>,
    /// How to print the hits
    #[arg(long)]
    format: Option<Format>,
}

#[derive(Serialize)]
struct JsonHit<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    query: Option<&'a DocId>,
    id: &'a DocId,
    score: f32,
    payload: &'a clewdb_protocol::Payload,
}

impl Search {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let format = self.format.unwrap_or(if json { Format::Json } else { Format::Plain });
        let (collection, base) = (db.collection(&self.collection), self.base_query(format)?);
        let mut out = Stdout::new();

        if self.queries.is_none() && self.query_vectors.is_none() {
            let vector = self.vector.as_deref().map(parse_vector).transpose()?;
            let hits = collection.search(self.ranked(base, self.text.clone(), vector)).await?;
            print_hits(&mut out, format, None, &hits)?;
            return out.flush();
        }

        let mut rows =
            QueryFiles::open(self.queries.as_deref(), self.query_vectors.as_deref()).await?;
        let batch = (HITS_PER_REQUEST / self.k.max(1)).clamp(1, QUERIES_PER_REQUEST);
        loop {
            let (mut ids, mut queries) = (Vec::new(), Vec::new());
            while ids.len() < batch
                && let Some(row) = rows.next().await.transpose()?
            {
                ids.push(row.id);
                queries.push(self.ranked(base.clone(), row.text, row.vector));
            }
            if ids.is_empty() {
                return out.flush();
            }
            for (id, hits) in ids.iter().zip(collection.search_many(queries).await?) {
                print_hits(&mut out, format, Some(id), &hits)?;
            }
        }
    }

    fn base_query(&self, format: Format) -> Result<Query> {
        let mut query =
            Query::new().limit(self.k).exact(self.exact).with_payload(format != Format::Trec);
        if let Some(ef) = self.ef {
            query = query.ef(ef);
        }
        if let Some(filter) = &self.filter {
            query = query.filter(filter.parse::<Filter>()?);
        }
        Ok(query)
    }

    fn ranked(&self, mut query: Query, text: Option<String>, vector: Option<Vec<f32>>) -> Query {
        if let Some(text) = text {
            query = query.named_text(self.text_index.clone().unwrap_or_default(), text);
        }
        if let Some(vector) = vector {
            query = query.named_vector(self.vector_name.clone().unwrap_or_default(), vector);
        }
        query
    }
}

fn parse_vector(json: &str) -> Result<Vec<f32>> {
    serde_json::from_str(json).map_err(|cause| {
        Error::invalid(format!(
            "--vector must be a JSON array of numbers, like [0.1, 0.2]: {cause}"
        ))
    })
}

fn print_hits(out: &mut Stdout, format: Format, query: Option<&DocId>, hits: &[Hit]) -> Result<()> {
    for (rank, Hit { id, score, payload, .. }) in (1..).zip(hits) {
        out.line(match format {
            Format::Json => to_json(&JsonHit { query, id, score: *score, payload })?,
            Format::Trec => {
                let query = query.map_or_else(|| "0".to_owned(), trec_field);
                format!("{query} Q0 {} {rank} {score} clewdb", trec_field(id))
            }
            Format::Plain => {
                let query =
                    query.map(|query| printable(query.to_string()) + "\t").unwrap_or_default();
                let (id, payload) = (printable(id.to_string()), printable(to_json(payload)?));
                let cut = if payload.chars().count() > PREVIEW_CHARS { "…" } else { "" };
                format!("{query}{score:.4}\t{id}\t{payload:.PREVIEW_CHARS$}{cut}")
            }
        })?;
    }
    Ok(())
}

/// TREC's columns are split at white space, so an id may hold none.
fn trec_field(id: &DocId) -> String {
    printable(id.to_string()).replace(char::is_whitespace, "%20")
}
