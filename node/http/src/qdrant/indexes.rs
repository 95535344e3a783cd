//! Payload indexes, and the text indexes that `scoring` adds to them.
//!
//! A text index made here is named after its one field.

use clewdb_protocol::{
    Collection, Error, FieldKind, Filter, Language, Payload, Result, Schema, TextSpec, limits,
};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::{Call, completed};
use super::target::Target;
use super::wire::{Hint, Never, Refused, Shape, described, refuse_if};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CreateIndex {
    field_name: String,
    field_schema: FieldSchema,
}

#[derive(Deserialize)]
#[serde(transparent)]
struct FieldSchema(Shape<String, Never, Box<Params>>);

described!(
    FieldSchema,
    "A type such as `keyword`, or an object with that `type` and its parameters."
);

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints and refused features are only parsed")]
struct Params {
    #[serde(rename = "type")]
    kind: String,
    scoring: Option<Shape<bool, Never, Scoring>>,
    tokenizer: Option<String>,
    lowercase: Option<bool>,
    ascii_folding: Option<bool>,
    min_token_len: Option<usize>,
    stemmer: Option<Stemmer>,
    stopwords: Option<Shape<Language, Never, Stopwords>>,
    max_token_len: Option<Refused>,
    nested: Option<Refused>,
    phrase_matching: Option<Hint>,
    prefix: Option<Hint>,
    lookup: Option<Hint>,
    range: Option<Hint>,
    is_tenant: Option<Hint>,
    is_principal: Option<Hint>,
    enable_hnsw: Option<Hint>,
    on_disk: Option<Hint>,
    memory: Option<Hint>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Scoring {
    Bm25,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", deny_unknown_fields)]
enum Stemmer {
    None,
    Snowball { language: Language },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
struct Stopwords {
    languages: Option<Vec<Language>>,
    custom: Option<Refused>,
}

impl Params {
    /// The language of the BM25 index, if one is asked for.
    fn analysis(self) -> Result<Option<Language>> {
        let tokenizer = self.tokenizer.as_deref().unwrap_or("word");
        refuse_if(tokenizer != "word", &format!("the tokenizer {tokenizer:.32}"), "use word")?;
        refuse_if(self.lowercase == Some(false), "lowercase: false", "leave it out")?;
        refuse_if(self.min_token_len > Some(1), "min_token_len", "leave it out")?;

        let scored = !matches!(self.scoring, None | Some(Shape::Scalar(false)));
        let stemmers = match self.stemmer {
            Some(Stemmer::Snowball { language }) => vec![language],
            Some(Stemmer::None) | None => Vec::new(),
        };
        let stopwords = match self.stopwords {
            Some(Shape::Scalar(language)) => vec![language],
            Some(Shape::Object(set)) => set.languages.unwrap_or_default(),
            None => Vec::new(),
        };
        let together = "set scoring, and both stemmer and stopwords to one language";
        refuse_if(stemmers != stopwords, "a stemmer that differs from stopwords", together)?;
        let language = stemmers.first().copied();
        refuse_if(language.is_some() && !scored, "a stemmer without scoring", together)?;
        let folding = self.ascii_folding == Some(true) && language.is_none();
        refuse_if(folding, "ascii_folding without a stemmer", together)?;
        Ok(scored.then(|| language.unwrap_or(Language::None)))
    }
}

pub(super) async fn create(call: Call, request: CreateIndex) -> Result<Value> {
    let (field, target) = (request.field_name, call.open().await?);
    let params = match request.field_schema.0 {
        Shape::Scalar(kind) => Params { kind, ..Params::default() },
        Shape::Object(params) => *params,
    };
    refuse_if(params.kind == "geo", "a geo index", "index lat and lon as floats")?;
    let (kind, language) = (params.kind.parse::<FieldKind>()?, params.analysis()?);
    if language.is_some() {
        limits::check_bytes("the name of a field with scoring", field.len(), limits::NAME_BYTES)?;
        if kind != FieldKind::Text {
            return Err(Error::invalid("scoring needs an index of type text"));
        }
    }
    target.collection.create_index(&field, kind).await?;
    let scoring = match language {
        Some(language) => {
            let spec = TextSpec::new([&field]).language(language);
            target.collection.create_text_index(&field, spec).await
        }
        None => drop_scoring(&target, &field).await,
    };
    scoring.map(completed).map_err(half_done)
}

pub(super) async fn delete(call: Call) -> Result<Value> {
    let target = call.open().await?;
    target.collection.drop_index(&call.item).await?;
    drop_scoring(&target, &call.item).await.map(completed).map_err(half_done)
}

async fn drop_scoring(target: &Target, field: &str) -> Result<()> {
    match target.schema.texts.get(field) {
        Some(spec) if spec.fields == [field] => target.collection.drop_text_index(field).await,
        _ => Ok(()),
    }
}

fn half_done(error: Error) -> Error {
    Error::outcome_unknown(format!("the index changed, but perhaps not its scoring: {error}"))
}

/// The text index that `using` means: the one of that name, or else one over just that field.
pub(super) fn text_index<'a>(schema: &'a Schema, using: &str) -> Result<(&'a str, &'a TextSpec)> {
    let by_field = || schema.texts.iter().find(|(_, spec)| spec.fields == [using]);
    let found = schema.texts.get_key_value(using).or_else(by_field);
    found.map(|(name, spec)| (name.as_str(), spec)).ok_or_else(|| {
        let remedy = match schema.texts.get("") {
            Some(default) => format!("leave `using` out to search {:?} together", default.fields),
            None => "create one, and name its field in `using`".into(),
        };
        Error::invalid(format!("there is no text index with scoring on {using:?}; {remedy}"))
    })
}

/// A collection's `payload_schema`.
pub(super) async fn describe(collection: &Collection, schema: &Schema) -> Result<Payload> {
    let mut described = Payload::new();
    for (field, &kind) in &schema.indexes {
        let points = collection.count_where(!Filter::is_empty(field)).await?;
        let mut index = json!({ "data_type": kind, "points": points });
        if let (FieldKind::Text, Ok((_, spec))) = (kind, text_index(schema, field)) {
            index["params"] = json!({ "type": "text", "scoring": { "type": "bm25" } });
            if spec.language != Language::None {
                let stemmer = json!({ "type": "snowball", "language": spec.language });
                index["params"]["stemmer"] = stemmer;
                // Qdrant's clients know no list of stop words for Tamil, and fail on its name.
                if spec.language != Language::Tamil {
                    index["params"]["stopwords"] = json!(spec.language);
                }
            }
        }
        described.insert(field.clone(), index);
    }
    Ok(described)
}
