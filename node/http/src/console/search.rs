//! The search page's query, and its hits with what each ranking gave them.
//!
//! JavaScript rounds integers above 2^53, so ids, filters and payloads cross as text.

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use clewdb_protocol::json::Json as Text;
use clewdb_protocol::{
    Collection, Contribution, Database, DocId, Error, FUSION_CONSTANT, Metric, Query, RawHit,
    Result, limits,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Failure, raw};

const MOST_HITS: usize = 100;
/// How much of a payload the page shows.
const SHOWN_FIELDS: usize = 32;
const SHOWN_CHARS: usize = 600;

/// The page's fields, as they were typed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Form {
    collection: String,
    text: Option<String>,
    vector: Option<String>,
    /// The id of a document whose vector stands in for `vector`.
    like: Option<String>,
    filter: Option<String>,
    limit: usize,
    text_index: String,
    vector_name: String,
}

pub(super) async fn search(
    State(db): State<Database>,
    body: Bytes,
) -> Result<Json<Value>, Failure> {
    let form: Form = serde_json::from_slice(&body)
        .map_err(|cause| Error::invalid(format!("the body is not a search: {cause}")))?;
    limits::check_count("the number of hits", form.limit, MOST_HITS)?;
    let collection = db.collection(&form.collection);
    let (mut query, mut rankings) = (Query::new().limit(form.limit), Vec::new());
    if let Some(filter) = &form.filter {
        query = query.filter(filter.parse()?);
    }
    if let Some(text) = &form.text {
        query = query.named_text(&form.text_index, text);
        rankings.push(json!({ "kind": "words", "measure": "BM25" }));
    }
    if let Some(vector) = form.vector(&collection).await? {
        query = query.named_vector(&form.vector_name, vector);
        let metric = collection.schema().await?.vectors.get(&form.vector_name).map(|v| v.metric);
        let measure = match metric {
            Some(Metric::Cosine) => "cosine",
            Some(Metric::Dot) => "dot product",
            Some(Metric::L2) => "negated distance",
            _ => "nearness",
        };
        rankings.push(json!({ "kind": "vector", "measure": measure }));
    }
    let hits = raw::search(&collection, query).await?;
    let hits: Vec<_> = (1..).zip(&hits).map(|(rank, hit)| describe(hit, rank)).collect();
    Ok(Json(json!({ "rankings": rankings, "hits": hits, "fusion_constant": FUSION_CONSTANT })))
}

impl Form {
    async fn vector(&self, collection: &Collection) -> Result<Option<Vec<f32>>> {
        if let Some(json) = &self.vector {
            return serde_json::from_str(json).map(Some).map_err(|cause| {
                Error::invalid(format!("write the vector as a list, like [0.1, 0.2]: {cause}"))
            });
        }
        let Some(typed) = &self.like else { return Ok(None) };
        // An id that reads as JSON is taken as such, so that 7 and "7" stay distinct.
        let id = serde_json::from_str(typed).unwrap_or_else(|_| DocId::from(typed.as_str()));
        let document = raw::get(collection, vec![id], true).await?.pop().flatten();
        let mut document = document
            .ok_or_else(|| Error::not_found(format!("there is no document with id {typed}")))?;
        let vector = document.vectors.remove(&self.vector_name);
        vector.map(Some).ok_or_else(|| Error::invalid(format!("document {typed} has no vector")))
    }
}

fn describe(hit: &RawHit, rank: usize) -> Value {
    let part = |&Contribution { ranking, rank, score, .. }: &Contribution, earned: f64| -> Value {
        json!({ "ranking": ranking, "rank": rank, "score": score, "earned": earned })
    };
    let contributions = match &hit.contributions[..] {
        // A lone ranking is not fused: its score is the hit's.
        [] => vec![part(&Contribution::new(0, rank, hit.score), hit.score.into())],
        fused => fused.iter().map(|c| part(c, 1.0 / (FUSION_CONSTANT + c.rank as f64))).collect(),
    };
    let field = |(name, value): (Text<'_>, Text<'_>)| {
        let text = value.as_str().unwrap_or_else(|| String::from_utf8_lossy(value.text()));
        json!({ "name": shorten(&name.as_str().unwrap_or_default()), "text": shorten(&text) })
    };
    let mut members = hit.payload.json().members();
    let mut fields: Vec<_> = members.by_ref().take(SHOWN_FIELDS).map(field).collect();
    if let more @ 1.. = members.count() {
        fields.push(json!({ "name": "…", "text": format!("and {more} more") }));
    }
    json!({
        "id": hit.id.to_string(),
        "id_json": Value::from(hit.id.clone()).to_string(),
        "score": hit.score,
        "fields": fields,
        "contributions": contributions,
    })
}

fn shorten(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
