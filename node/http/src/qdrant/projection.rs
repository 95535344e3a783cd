//! What a reply shows of each point: `with_payload` and `with_vector`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use clewdb_protocol::memory::{self, ALLOCATION_OVERHEAD, Buffer, Reservation};
use clewdb_protocol::{
    DocId, Error, Query, RawDocument, RawHit, RawPayload, Result, Schema, Vectors, limits,
};
use serde::{Deserialize, Serialize};
use serde_json::Number;
use serde_json::value::{RawValue, to_raw_value};

use super::selection::Selection;
use super::target::Target;
use super::wire::{Never, Shape, described};
use crate::json::compute;

/// More text than this is rendered off the runtime's workers.
const LIGHT_BYTES: usize = 256 << 10;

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
    pub(super) document: RawDocument,
    /// By Qdrant's convention. Only queries have one.
    pub(super) score: Option<f32>,
    pub(super) order_value: Option<Number>,
}

impl From<RawDocument> for Found {
    fn from(document: RawDocument) -> Self {
        Self { document, score: None, order_value: None }
    }
}

/// The score is left for the caller, who knows its scale.
impl From<RawHit> for Found {
    fn from(hit: RawHit) -> Self {
        let document = RawDocument { id: hit.id, vectors: hit.vectors, payload: hit.payload };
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

/// The bytes rendered so far for one reply, and their memory. Clones share them.
#[derive(Clone)]
pub(super) struct ReplySize(Arc<AtomicUsize>, Reservation);

impl ReplySize {
    pub(super) fn new() -> Self {
        Self(Arc::default(), memory::current())
    }

    /// Refuses now a reply that is sure to have `bytes`, if it would be refused later.
    pub(super) fn expect(&self, bytes: usize) -> Result<()> {
        // A point is in memory as itself, and then as a part of the whole.
        Self::check(bytes).and_then(|()| memory::expect(2 * bytes, 4 * bytes))
    }

    fn add(&self, bytes: usize) -> Result<()> {
        Self::check(self.0.fetch_add(bytes, Ordering::Relaxed) + bytes)?;
        self.1.grow(bytes + size_of::<Rendered>() + ALLOCATION_OVERHEAD / 2)
    }

    fn check(bytes: usize) -> Result<()> {
        if bytes <= limits::REQUEST_BYTES {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the reply is over the limit of {} MiB; ask for fewer points, or less of each",
            limits::REQUEST_BYTES >> 20
        )))
    }
}

pub(super) struct Projection {
    schema: Arc<Schema>,
    /// The paths, and whether they are the ones to keep.
    payload: Option<(Selection, bool)>,
    vectors: Option<BTreeSet<String>>,
    size: ReplySize,
}

#[derive(Serialize)]
struct Shown<'a> {
    id: DocId,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    score: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a RawValue>,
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
            Some(Shape::Scalar(true)) => {
                let names = target.schema.vectors.keys();
                memory::charge(
                    names.clone().map(|name| name.len() + 3 * ALLOCATION_OVERHEAD).sum(),
                )?;
                Some(names.cloned().collect())
            }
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
        let heavy = points.iter().map(|point| self.most_bytes(point)).sum::<usize>() > LIGHT_BYTES;
        let this = Arc::clone(self);
        compute(heavy, move || points.into_iter().map(|point| this.show(point)).collect()).await
    }

    /// The longest that a point's text can be. A number of four bytes takes up to sixteen.
    fn most_bytes(&self, Found { document, .. }: &Found) -> usize {
        let payload = document.payload.text().len();
        128 + payload + 6 * (document.size() - payload)
    }

    fn show(&self, found: Found) -> Result<Rendered> {
        // The text grows by doubling.
        let most = self.most_bytes(&found);
        let _text = (most > Buffer::FREE_BYTES).then(|| memory::reserve(2 * most)).transpose()?;
        let Found { document: RawDocument { id, vectors, payload }, score, order_value } = found;
        let mut narrowed = Buffer::default();
        let payload = match &self.payload {
            None => None,
            Some((selection, false)) if selection.is_empty() => Some(payload.text()),
            Some((selection, keep)) => {
                selection.narrow(payload.json(), *keep, &mut narrowed)?;
                Some(&narrowed[..])
            }
        };
        let payload =
            payload.map(serde_json::from_slice).transpose().map_err(RawPayload::malformed)?;
        let vector = self.vectors.as_ref().map(|names| self.show_vectors(vectors, names));
        let shown = Shown { id, version: score.map(|_| 0), score, payload, vector, order_value };
        let json = to_raw_value(&shown).map_err(|cause| Error::invalid(cause.to_string()))?;
        self.size.add(json.get().len()).map(|()| json)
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
