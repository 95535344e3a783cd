//! The parser of filters, as the fuzzer and the property tests enter it.

use serde_json::{Value, json};

use super::Filter;
use crate::{Payload, codec};

/// Reads a filter from the first line of `bytes`, and holds it against the payload on the second.
/// It must mean the same after crossing the wire, and its negation must mean the opposite.
pub fn filters(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (filter, payload) = text.split_once('\n').unwrap_or((&text, ""));
    let Ok(filter) = filter.parse::<Filter>() else { return };
    let payload: Payload = serde_json::from_str(payload).unwrap_or_default();
    let holds = |filter: &Filter| filter.matches(&7.into(), &payload, &|name| name == "image");
    let answer = holds(&filter).expect("a filter that parses has an answer");
    let sent = codec::encode(&filter).and_then(|bytes| codec::decode(&bytes));
    assert_eq!(sent.and_then(|sent| holds(&sent)), Ok(answer));
    // The negation may be one level too deep.
    assert_ne!(holds(&!filter), Ok(answer));
}

pub fn filter_seeds() -> Vec<Vec<u8>> {
    let conditions = json!([
        { "key": "a", "match": { "value": 7 } },
        { "key": "b[].c", "match": { "any": ["x", "y"] } },
        { "key": "b[0].\"c\"", "match": { "except": [1, 2] } },
        { "key": "t", "match": { "text": "fox red" } },
        { "key": "t", "match": { "text_any": "fox" } },
        { "key": "t", "match": { "phrase": "red fox" } },
        { "key": "t", "match": { "prefix": "re" } },
        { "key": "t", "match": { "substring": "é" } },
        { "key": "a", "range": { "gte": 1, "lt": 7.5e0 } },
        { "key": "d", "range": { "gt": "2024-05-01", "lte": "2024-05-02T03:04:05.6+07:00" } },
        { "key": "b", "values_count": { "gte": 2 } },
        { "key": "n", "is_null": true },
        { "is_empty": { "key": "n" } },
        { "has_id": [7, "p"] },
        { "has_vector": "image" },
        { "nested": { "key": "b", "filter": { "must": { "key": "c", "match": { "value": "x" } } } } },
        { "should": [{ "has_id": [1] }], "must_not": { "has_vector": "" } },
        { "min_should": { "min_count": 1, "conditions": [{ "has_id": [7] }] } },
    ]);
    let payload = json!({
        "a": 7, "b": [{ "c": "x" }, { "c": 1 }], "t": "red fox é", "d": "2024-05-01 12:00", "n": null
    });
    let seed = |condition: &Value| format!("{}\n{payload}", json!({ "must": [condition] })).into();
    conditions.as_array().into_iter().flatten().map(seed).collect()
}
