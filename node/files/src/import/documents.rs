//! Makes a document of each row, and refuses here whatever a node would refuse, so that the error
//! has a line and one bad row does not fail a batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::filter::FieldPath;
use clewdb_protocol::{
    DocId, Document, Error, Metric, Payload, RawPayload, Result, VectorSpec, limits,
};
use parking_lot::Mutex;
use serde_json::Value;

use super::column::ColumnType;
use super::plan::{Ids, Plan};
use super::survey::no_such_field;
use crate::load::Convert;
use crate::read::{Cell, Fields, Row, excerpt};
use crate::{SchemaArgs, id, nested, number, vector};

/// Vectors by name.
pub type Specs = BTreeMap<String, VectorSpec>;

pub struct Documents {
    plan: Plan,
    flags: SchemaArgs,
    /// The collection's vectors and those that the rows add.
    specs: Specs,
    /// Those that the collection has yet to be given. A long pipe may add to them at any row.
    undeclared: Arc<Mutex<Specs>>,
    /// The `--text` fields that no row has had so far.
    unseen_text: Vec<String>,
}

impl Documents {
    pub fn new(plan: Plan, specs: Specs, flags: SchemaArgs) -> Self {
        let unseen_text = plan.text_paths.clone();
        let mut documents = Self { plan, flags, specs, undeclared: Arc::default(), unseen_text };
        let name = documents.plan.vector_name.clone();
        if let Some(dim) = documents.flags.dim.or(documents.plan.usual_dim)
            && !documents.specs.contains_key(&name)
        {
            documents.declare(name, documents.flags.vector_spec(dim));
        }
        documents
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn undeclared(&self) -> Arc<Mutex<Specs>> {
        Arc::clone(&self.undeclared)
    }

    fn declare(&mut self, name: String, spec: VectorSpec) {
        self.undeclared.lock().insert(name.clone(), spec.clone());
        self.specs.insert(name, spec);
    }

    fn flat(&self, number: u64, fields: Fields) -> Result<Document> {
        let plan = &self.plan;
        let (mut id, mut found, mut payload) = (None, None, Payload::new());
        for (name, cell) in fields {
            let about = |error: Error| error.about(format_args!("field {}", excerpt(&name)));
            if plan.ids.field() == Some(&name) {
                // An id that is searched as text has to be in the payload as well.
                let parsed = id::parse(cell).map_err(about)?;
                if plan.text.contains(&name) {
                    payload.insert(name, parsed.to_string().into());
                }
                id = Some(parsed);
            } else if plan.vector_field.as_ref() == Some(&name) {
                found = vector::parse(cell).map_err(about)?;
            } else {
                let kind = plan.types.get(&name).copied().unwrap_or(ColumnType::Text);
                if let Some(value) = value(cell, kind).map_err(about)? {
                    payload.insert(name, value);
                }
            }
        }
        let id = match &plan.ids {
            Ids::Field(name) => id.ok_or_else(|| {
                Error::invalid(format!("the row has no id in the field {name:?}"))
            })?,
            Ids::Numbered { from } => DocId::Number(from.checked_add(number).ok_or_else(|| {
                Error::invalid("the row's number is past the largest id; lower --id-offset")
            })?),
        };
        let mut document = Document::new(id).payload(payload);
        document.vectors.extend(found.map(|vector| (plan.vector_name.clone(), vector)));
        Ok(document)
    }

    /// Checks a vector, and returns its settings if it is the first of its name.
    fn fit(
        &self,
        name: &str,
        vector: &[f32],
        metric: Option<Metric>,
    ) -> Result<Option<VectorSpec>> {
        limits::check_bytes("the vector's name", name.len(), limits::NAME_BYTES)?;
        let known = self.specs.get(name);
        let spec = known.cloned().unwrap_or_else(|| {
            let mut spec = self.flags.vector_spec(vector.len());
            spec.metric = self.flags.metric.or(metric).unwrap_or_default();
            spec
        });
        let which = || if name.is_empty() { String::new() } else { format!(" {name:?}") };
        if vector.len() != spec.dim {
            return Err(Error::invalid(format!(
                "the vector{} has {} numbers, but the dimension is {}",
                which(),
                vector.len(),
                spec.dim
            )));
        }
        if spec.metric == Metric::Cosine && vector.iter().all(|&number| number == 0.0) {
            return Err(Error::invalid(format!(
                "the vector{} is all zero, which has no cosine; --metric l2 and dot allow it",
                which()
            )));
        }
        Ok(known.is_none().then_some(spec))
    }
}

impl Convert for Documents {
    type Item = Document;

    fn convert(&mut self, row: Row) -> Result<(Document, usize)> {
        let fields = row.fields?;
        let (mut document, metrics) = match nested::is_marked(&fields) {
            true => nested::read(fields)?,
            false => (self.flat(row.number, fields)?, BTreeMap::new()),
        };
        document.vectors.extend(row.paired.map(|vector| (self.plan.vector_name.clone(), vector)));
        let size = document.validate()?;
        let mut new = Vec::new();
        for (name, vector) in &document.vectors {
            let spec = self.fit(name, vector, metrics.get(name).copied())?;
            new.extend(spec.map(|spec| (name.clone(), spec)));
        }
        new.into_iter().for_each(|(name, spec)| self.declare(name, spec));
        self.unseen_text.retain(|path| !has_path(&document.payload, path));
        Ok((document, size))
    }

    fn finish(&self) -> Result<()> {
        if let Some(path) = self.unseen_text.first() {
            return Err(no_such_field("--text", path, &self.plan.listing));
        }
        if self.specs.is_empty()
            && (self.flags.metric.is_some() || self.flags.quantization.is_some())
        {
            return Err(Error::invalid(
                "--metric and --quantization apply to vectors, and no row has one; see \
                 --vector-field and --vectors",
            ));
        }
        Ok(())
    }
}

fn value(cell: Cell, kind: ColumnType) -> Result<Option<Value>> {
    Ok(Some(match cell {
        Cell::Text(text) => return Ok(kind.read(text)),
        Cell::Typed(value) => value,
        Cell::Floats(floats) => floats.into_iter().map(number::from_f32).collect(),
        Cell::Json(raw) => match nested::parse::<Value>(&raw)? {
            // A float would lose the last digits of a whole number past 64 bits.
            value if value.is_f64() && value != 0.0 && id::is_integer(raw.get()) => {
                raw.get().into()
            }
            value => value,
        },
    }))
}

/// Whether `path` leads to a value.
fn has_path(payload: &Payload, path: &str) -> bool {
    let Ok(path) = path.parse::<FieldPath>() else { return false };
    let field =
        payload.get_key_value(path.field()).map(|(name, value)| (name.clone(), value.clone()));
    path.any(&RawPayload::from(&Payload::from_iter(field)).json(), |value| !value.is_null())
}
