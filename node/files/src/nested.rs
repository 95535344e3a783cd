//! The two forms of an exported document, and the reading of the nested one.
//!
//! A document is written flat only if `import` is sure to read it back unchanged.

use std::collections::BTreeMap;

use clewdb_protocol::{DocId, Document, Error, Metric, Payload, Result, Schema, Vectors};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

use super::read::{Cell, Fields, excerpt};
use super::{id, vector};

pub const ID: &str = "id";
pub const VECTOR: &str = "vector";
/// The field that marks the nested form, and holds its version.
const MARK: &str = "$clewdb";
const VERSION: u32 = 1;

/// The metric of each vector, by name.
type Metrics = BTreeMap<String, Metric>;

/// One line of an export.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Line<'a> {
    Flat {
        id: &'a DocId,
        #[serde(skip_serializing_if = "Option::is_none")]
        vector: Option<&'a Vec<f32>>,
        #[serde(flatten)]
        payload: &'a Payload,
    },
    Nested {
        #[serde(rename = "$clewdb")]
        version: u32,
        id: &'a DocId,
        vectors: &'a Vectors,
        /// Lets a fresh collection compare each named vector as the original did.
        metrics: Metrics,
        payload: &'a Payload,
    },
}

impl<'a> Line<'a> {
    pub fn new(document: &'a Document, schema: &Schema) -> Self {
        let Document { id, vectors, payload, .. } = document;
        let vector = vectors.get("");
        let has_named = vectors.len() > usize::from(vector.is_some());
        let clashes = [ID, VECTOR, MARK].iter().any(|name| payload.contains_key(*name));
        let passes_for_vector = |(name, value)| {
            let name: &String = name;
            to_raw_value(value)
                .is_ok_and(|raw| vector::apparent_length(name, &Cell::Json(raw)).is_some())
        };
        if has_named || clashes || (vector.is_none() && payload.iter().any(passes_for_vector)) {
            let used = schema.vectors.iter().filter(|(name, _)| vectors.contains_key(*name));
            let metrics = used.map(|(name, spec)| (name.clone(), spec.metric)).collect();
            return Self::Nested { version: VERSION, id, vectors, metrics, payload };
        }
        Self::Flat { id, vector, payload }
    }
}

pub fn is_marked(fields: &Fields) -> bool {
    fields.iter().any(|(name, cell)| name == MARK && matches!(cell, Cell::Json(_)))
}

/// Reads a row that [`is_marked`].
pub fn read(fields: Fields) -> Result<(Document, Metrics)> {
    let mut fields: BTreeMap<_, _> = (fields.into_iter())
        .filter_map(
            |(name, cell)| if let Cell::Json(raw) = cell { Some((name, raw)) } else { None },
        )
        .collect();
    if let Some(version) = fields.remove(MARK).filter(|raw| parse::<u32>(raw) != Ok(VERSION)) {
        return Err(Error::unsupported(format!(
            "the row is in version {} of the nested form, and this program reads version \
             {VERSION}; upgrade it",
            excerpt(version.get())
        )));
    }
    let id = fields.remove(ID).ok_or_else(|| Error::invalid("the row has no id"))?;
    let (mut document, mut metrics) = (Document::new(id::parse(Cell::Json(id))?), Metrics::new());
    for (name, raw) in fields {
        match name.as_str() {
            "payload" => document.payload = parse(&raw)?,
            "metrics" => metrics = parse(&raw)?,
            "vectors" => {
                for (name, raw) in parse::<BTreeMap<String, Box<RawValue>>>(&raw)? {
                    document.vectors.extend(vector::parse(Cell::Json(raw))?.map(|v| (name, v)));
                }
            }
            _ => {
                let name = excerpt(&name);
                return Err(Error::invalid(format!("the nested form has no field {name}")));
            }
        }
    }
    Ok((document, metrics))
}

/// Parses one field of a JSON row.
pub fn parse<T: DeserializeOwned>(raw: &RawValue) -> Result<T> {
    serde_json::from_str(raw.get()).map_err(|error| {
        // The library's position counts from the start of the field, which would mislead.
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        Error::invalid(format!("invalid JSON: {cause:.200}"))
    })
}
