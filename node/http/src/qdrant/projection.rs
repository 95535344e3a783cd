//! What a reply shows of each point: `with_payload` and `with_vector`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use clewdb_protocol::filter::{FieldPath, Step};
use clewdb_protocol::{
    DocId, Document, Error, Hit, Payload, Query, Result, Schema, Vectors, limits,
};
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Number, Value};

use super::call::compute;
use super::target::Target;
use super::wire::{Never, Shape, described};

/// A point as JSON.
pub(super) type Rendered = Box<RawValue>;

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct WithPayload(Shape<bool, Vec<String>, Paths>);

described!(WithPayload, "A boolean, a list of paths, `{include: […]}` or `{exclude: […]}`.");

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Paths {
    Include(Vec<String>),
    Exclude(Vec<String>),
}

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct WithVector(Shape<bool, BTreeSet<String>, Never>);

described!(WithVector, "A boolean, or a list of vector names.");

impl WithPayload {
    pub(super) const ALL: Self = Self(Shape::Scalar(true));
}

impl WithVector {
    pub(super) const ALL: Self = Self(Shape::Scalar(true));
}

/// A point on its way into a reply.
pub(super) struct Found {
    pub(super) document: Document,
    /// By Qdrant's convention. Only queries have one.
    pub(super) score: Option<f32>,
    pub(super) order_value: Option<Number>,
}

impl From<Document> for Found {
    fn from(document: Document) -> Self {
        Self { document, score: None, order_value: None }
    }
}

/// The score is left for the caller, who knows its scale.
impl From<Hit> for Found {
    fn from(hit: Hit) -> Self {
        let mut document = Document::new(hit.id).payload(hit.payload);
        document.vectors = hit.vectors;
        Self { document, score: None, order_value: hit.order_value }
    }
}

/// Which parts of the documents have to be read.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) payload: bool,
    pub(super) vectors: bool,
}

impl Needs {
    /// `query`, asking for just these parts.
    pub(super) fn of(self, query: Query) -> Query {
        query.with_payload(self.payload).with_vectors(self.vectors)
    }
}

/// The bytes rendered so far for one reply. Clones share them.
#[derive(Clone, Default)]
pub(super) struct ReplySize(Arc<AtomicUsize>);

pub(super) struct Projection {
    schema: Arc<Schema>,
    /// The paths, and whether they are the ones to keep.
    payload: Option<(Selection, bool)>,
    vectors: Option<BTreeSet<String>>,
    size: ReplySize,
}

#[derive(Serialize)]
struct Shown {
    id: DocId,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    score: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<Payload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vector: Option<ShownVectors>,
    #[serde(skip_serializing_if = "Option::is_none")]
    order_value: Option<Number>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ShownVectors {
    Default(Vec<f32>),
    Named(Vectors),
}

impl Projection {
    pub(super) fn new(
        target: &Target,
        payload: Option<WithPayload>,
        vectors: Option<WithVector>,
        size: ReplySize,
    ) -> Result<Arc<Self>> {
        let payload = match payload.map(|payload| payload.0) {
            None | Some(Shape::Scalar(false)) => None,
            Some(Shape::Scalar(true)) => Some((Selection::default(), false)),
            Some(Shape::List(paths) | Shape::Object(Paths::Include(paths))) => {
                Some((Selection::new(&paths)?, true))
            }
            Some(Shape::Object(Paths::Exclude(paths))) => Some((Selection::new(&paths)?, false)),
        };
        let vectors = match vectors.map(|vectors| vectors.0) {
            None | Some(Shape::Scalar(false)) => None,
            Some(Shape::Scalar(true)) => Some(target.schema.vectors.keys().cloned().collect()),
            Some(Shape::List(names)) => {
                names.iter().try_for_each(|name| target.metric(name).map(drop))?;
                Some(names)
            }
        };
        Ok(Arc::new(Self { schema: Arc::clone(&target.schema), payload, vectors, size }))
    }

    pub(super) fn needs(&self) -> Needs {
        Needs { payload: self.payload.is_some(), vectors: self.vectors.is_some() }
    }

    pub(super) async fn render(self: &Arc<Self>, points: Vec<Found>) -> Result<Vec<Rendered>> {
        let heavy = points.len() > if self.vectors.is_some() { 16 } else { 128 };
        let this = Arc::clone(self);
        compute(heavy, move || points.into_iter().map(|point| this.show(point)).collect()).await
    }

    fn show(&self, Found { document, score, order_value }: Found) -> Result<Rendered> {
        let Document { id, mut payload, vectors, .. } = document;
        let payload = self.payload.as_ref().map(|(selection, keep)| {
            selection.narrow_fields(&mut payload, *keep);
            payload
        });
        let vector = self.vectors.as_ref().map(|names| self.show_vectors(vectors, names));
        let shown = Shown { id, version: score.map(|_| 0), score, payload, vector, order_value };
        let json = to_raw_value(&shown).map_err(|cause| Error::invalid(cause.to_string()))?;
        let bytes = json.get().len();
        if self.size.0.fetch_add(bytes, Ordering::Relaxed) + bytes > limits::REQUEST_BYTES {
            return Err(Error::invalid(format!(
                "the reply is over the limit of {} MiB; ask for fewer points, or less of each",
                limits::REQUEST_BYTES >> 20
            )));
        }
        Ok(json)
    }

    fn show_vectors(&self, mut vectors: Vectors, names: &BTreeSet<String>) -> ShownVectors {
        vectors.retain(|name, _| names.contains(name));
        for (name, vector) in &mut vectors {
            if let Some(spec) = self.schema.vectors.get(name) {
                // Qdrant scales vectors to length 1 under cosine, and we keep them as given.
                spec.metric.normalize(vector);
            }
        }
        match vectors.len() == 1 && vectors.contains_key("") {
            true => ShownVectors::Default(vectors.remove("").unwrap_or_default()),
            false => ShownVectors::Named(vectors),
        }
    }
}

/// Paths, merged where they start alike.
#[derive(Default)]
struct Selection {
    /// Whether a path ends here, and so covers all that is below.
    whole: bool,
    fields: BTreeMap<String, Self>,
    elements: Option<Box<Self>>,
}

impl Selection {
    fn new(paths: &[String]) -> Result<Self> {
        let mut root = Self::default();
        'paths: for path in paths {
            let mut node = &mut root;
            for step in path.parse::<FieldPath>()?.steps() {
                node = match step {
                    Step::Key(name) => node.fields.entry(name).or_default(),
                    Step::Each => node.elements.get_or_insert_default(),
                    // In Qdrant's selectors an index leads to its array, and picks no element.
                    Step::Index(_) => continue 'paths,
                };
            }
            node.whole = true;
        }
        Ok(root)
    }

    /// Keeps only what is selected, or only what is not.
    fn narrow_fields(&self, object: &mut Payload, keep: bool) {
        object.retain(|name, value| Self::narrow(self.fields.get(name), value, keep));
    }

    /// Whether `value` stays, once it is narrowed.
    fn narrow(selection: Option<&Self>, value: &mut Value, keep: bool) -> bool {
        let Some(selection) = selection else { return !keep };
        match value {
            _ if selection.whole => return keep,
            Value::Object(object) => selection.narrow_fields(object, keep),
            Value::Array(items) => {
                items.retain_mut(|item| Self::narrow(selection.elements.as_deref(), item, keep));
            }
            _ => {}
        }
        true
    }
}
