//! The queries of `search --queries FILE --query-vectors FILE`.

use std::path::Path;

use clewdb_protocol::{DocId, Error, Result};
use serde_json::Value;

use super::load::{self, Convert, Feed, run_reader};
use super::read::{Cell, ReadArgs, Row, Source, find_name};
use super::{id, nested, vector};

/// One query of a batch search. It has a text, a vector or both.
#[derive(Clone, Debug, PartialEq)]
pub struct FileQuery {
    /// The field `_id` or `id`, else the row number from 0.
    pub id: DocId,
    /// The field `text`.
    pub text: Option<String>,
    /// The same row of the file of vectors.
    pub vector: Option<Vec<f32>>,
}

/// Queries in the order of their files, read a batch at a time.
pub struct QueryFiles {
    feed: Option<Feed<FileQuery>>,
    batch: std::vec::IntoIter<FileQuery>,
}

impl QueryFiles {
    /// Opens either file or both, and checks them, so that a bad row comes up before any search.
    pub async fn open(queries: Option<&Path>, vectors: Option<&Path>) -> Result<Self> {
        let (queries, vectors) = (queries.map(Path::to_owned), vectors.map(Path::to_owned));
        let feed = run_reader(move || {
            let open = |path| Source::open(path, &ReadArgs::default(), vec!["text".to_owned()]);
            let mut source = match (&queries, &vectors) {
                (Some(queries), Some(vectors)) => open(queries)?.paired_with(vectors)?,
                (Some(queries), None) => open(queries)?,
                (None, Some(vectors)) => Source::open_vectors(vectors)?,
                (None, None) => return Err(Error::invalid("give --queries or --query-vectors")),
            };
            load::check(&mut source, &mut Queries)?;
            Feed::start(source, Queries)
        });
        Ok(Self { feed: Some(feed.await?), batch: Vec::new().into_iter() })
    }

    /// The next query. Nothing follows an error, and dropping this future loses none.
    pub async fn next(&mut self) -> Option<Result<FileQuery>> {
        loop {
            if let Some(query) = self.batch.next() {
                return Some(Ok(query));
            }
            match self.feed.as_mut()?.next().await {
                Ok(Some(batch)) => self.batch = batch.items.into_iter(),
                end => {
                    self.feed = None;
                    return end.err().map(Err);
                }
            }
        }
    }
}

struct Queries;

impl Convert for Queries {
    type Item = FileQuery;

    fn convert(&mut self, row: Row) -> Result<(FileQuery, usize)> {
        let mut fields = row.fields?;
        let mut take = |wanted: &str| {
            let name = find_name(fields.iter().map(|(name, _)| name.as_str()), wanted)?;
            let at = fields.iter().position(|(other, _)| other == name)?;
            Some(fields.swap_remove(at).1)
        };
        let id = take("_id").or_else(|| take("id")).map_or(Ok(row.number.into()), id::parse)?;
        let text = match take("text") {
            Some(Cell::Text(text) | Cell::Typed(Value::String(text))) => Some(text),
            Some(Cell::Json(raw)) => nested::parse(&raw).map_err(|e| e.about("field \"text\""))?,
            _ => None,
        };
        let vector = match (row.paired, take(nested::VECTOR)) {
            (None, Some(cell @ Cell::Floats(_))) => vector::parse(cell)?,
            (paired, _) => paired,
        };
        if text.is_none() && vector.is_none() {
            return Err(Error::invalid("the query has no field \"text\""));
        }
        if vector.iter().flatten().any(|number| !number.is_finite()) {
            return Err(Error::invalid("every number of the query's vector must be finite"));
        }
        let size = text.as_ref().map_or(0, String::len) + vector.as_deref().map_or(0, size_of_val);
        Ok((FileQuery { id, text, vector }, size))
    }

    fn advise(&self, flaw: Error) -> Error {
        flaw
    }
}
