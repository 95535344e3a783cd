//! Requests of every kind over QUIC, which the client sends without its own checks.

use clewdb::limits::{
    HITS, KEY_BYTES, PATCH_STEPS, QUERIES, RANKINGS, REQUEST_BYTES, REQUEST_ITEMS,
};
use clewdb::limits::{SCHEMA_BYTES, STAGES, VALUE_BYTES};
use clewdb::{Bytes, DocId, Filter, Order, Patch, Query, Range, Schema, Selector, TextSpec};
use clewdb_protocol::request::{CollectionRequest as C, Request};
use clewdb_protocol::{Edit, Mutation, RawDocument, RawPayload, SchemaChange};

use super::shapes::Shapes;

pub const KINDS: usize = 12;

pub fn request(kind: usize, shapes: &mut Shapes) -> Request {
    let (name, id) = (shapes.one_of(&["points", "heavy"]), shapes.below(6));
    let on = |name: &str, request| Request::Collection(name.into(), request);
    let ids = |count: usize| Vec::from_iter((0..count as u64).map(DocId::from));
    let payload = |shapes: &mut Shapes| RawPayload::unchecked(shapes.payload(VALUE_BYTES).into());
    match kind {
        0 => {
            let count = shapes.size(REQUEST_ITEMS).max(1);
            let value =
                Bytes::from(vec![1; (shapes.size(REQUEST_BYTES) / count).min(VALUE_BYTES + 1)]);
            let put = |n| Mutation {
                key: format!("key{n}").into(),
                value: Some(value.clone()),
                ttl: None,
            };
            Request::Write { mutations: (0..count).map(put).collect(), atomic: false }
        }
        1 => {
            let key = match shapes.below(2) {
                0 => Bytes::from(format!("large{id}")),
                _ => vec![0; shapes.size(KEY_BYTES)].into(),
            };
            let count = shapes.size(REQUEST_ITEMS).min(REQUEST_BYTES / key.len().max(1));
            Request::GetMany { keys: vec![key; count], snapshot: None }
        }
        2 => {
            let (range, limit) =
                (Range::prefix(shapes.one_of(&["key", "large"])), shapes.size(REQUEST_ITEMS));
            Request::Scan { range, reverse: id % 2 == 0, limit, snapshot: None, pin: true }
        }
        3 => {
            let document =
                RawDocument { payload: payload(shapes), ..RawDocument::new((id as u64).into()) };
            on("heavy", C::Upsert(vec![document; shapes.one_of(&[1, 1, 4])]))
        }
        4 => on(
            "many",
            C::Upsert(ids(shapes.size(REQUEST_ITEMS)).into_iter().map(RawDocument::new).collect()),
        ),
        5 => {
            let path = shapes.path();
            let steps = (0..shapes.size(PATCH_STEPS)).map(|n| format!("{path}.k{n}"));
            let mut patch = steps.fold(Patch::new(), |patch, path| patch.set_path(path, 1));
            patch.edits.push(Edit::Merge { under: None, fields: payload(shapes) });
            on("heavy", C::Update(Selector::Ids(vec![(id as u64).into()]), patch))
        }
        6 => on("many", C::Delete(Selector::Ids(ids(shapes.size(REQUEST_ITEMS))))),
        7 => on(
            name,
            C::Get {
                ids: vec![(id as u64).into(); shapes.size(REQUEST_ITEMS)],
                with_vectors: true,
            },
        ),
        8 => on(name, C::Count(filter(shapes, VALUE_BYTES / 8))),
        9 => {
            let (filter, limit, with_vectors) = (filter(shapes, 64 << 10), shapes.size(HITS), true);
            let order = Order::descending(shapes.path()).once_per_value();
            match shapes.below(2) {
                0 => on(name, C::Browse { from: None, filter, limit, with_vectors }),
                _ => on(name, C::BrowseOrdered { order, after: None, filter, limit, with_vectors }),
            }
        }
        10 => {
            let rankings = 0..shapes.size(RANKINGS) / 2;
            let query = rankings
                .fold(Query::new().vector([1.0, 2.0]), |it, _| it.text("tree").vector([9.0, 9.0]));
            let query = filter(shapes, 1 << 10)
                .into_iter()
                .fold(query.limit(shapes.size(HITS)), Query::filter);
            let queries = match shapes.below(2) {
                0 => vec![query; shapes.size(QUERIES)],
                _ => vec![
                    vec![query; shapes.size(STAGES / 4)]
                        .into_iter()
                        .fold(Query::new(), Query::prefetch),
                ],
            };
            on(name, C::Search(queries))
        }
        _ => {
            let mut schema = Schema::new();
            let texts = (0..shapes.size(SCHEMA_BYTES / 56))
                .map(|n| (n.to_string(), TextSpec::new(["text"])));
            schema.texts.extend(texts);
            match shapes.below(2) {
                0 => on(&format!("made{id}"), C::Create(schema)),
                _ => on(
                    "heavy",
                    C::Alter(SchemaChange::SetText(id.to_string(), TextSpec::new([shapes.path()]))),
                ),
            }
        }
    }
}

/// One that is too deep cannot be made here.
fn filter(shapes: &mut Shapes, bytes: usize) -> Option<Filter> {
    shapes.filter(bytes).parse().ok()
}
