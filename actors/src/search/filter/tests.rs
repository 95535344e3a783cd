use std::collections::BTreeMap;

use bytes::Bytes;
use clewdb_protocol::{DocId, Document, ErrorKind, FieldKind, Filter};
use proptest::prelude::*;
use proptest::sample::select;
use roaring::RoaringBitmap;
use serde_json::{Value, json};

use super::*;
use crate::search::record;

use crate::search::IndexMemory;

const PATHS: [&str; 6] = ["a", "b", "a[]", "a[0]", "a.b", "a[].b"];
const KINDS: [FieldKind; 4] =
    [FieldKind::Keyword, FieldKind::Integer, FieldKind::Datetime, FieldKind::Text];

/// Documents whose ids are their numbers.
struct Shelf {
    index: PayloadIndex,
    kinds: Kinds,
    stored: BTreeMap<u32, (Document, Bytes)>,
    all: RoaringBitmap,
}

impl Numbering for Shelf {
    fn all(&self) -> &RoaringBitmap {
        &self.all
    }

    fn number(&self, id: &DocId) -> Option<u32> {
        self.stored.iter().find(|(_, (document, _))| document.id == *id).map(|it| *it.0)
    }

    fn with_vector(&self, _: &str) -> Option<RoaringBitmap> {
        None
    }
}

impl Shelf {
    fn new<'a>(declared: impl IntoIterator<Item = (&'a str, FieldKind)>) -> Self {
        let declared = declared.into_iter().map(|(path, kind)| (path.to_owned(), kind)).collect();
        Self {
            index: PayloadIndex::new(&declared, &IndexMemory::new(1 << 20)),
            kinds: Kinds::of(&declared),
            stored: BTreeMap::new(),
            all: [].into(),
        }
    }

    fn put(&mut self, number: u32, fields: Value) {
        let mut document = Document::new(u64::from(number));
        document.payload = serde_json::from_value(fields).unwrap();
        document.vectors.extend(number.is_multiple_of(2).then(|| (String::new(), vec![1.0])));
        let value = record::encode(&document);
        self.index.insert(number, &DocumentRef::parse(&value).unwrap()).unwrap();
        self.stored.insert(number, (document, value));
        self.all.insert(number);
    }

    fn delete(&mut self, number: u32) {
        self.index.remove(number);
        self.stored.remove(&number);
        self.all.remove(number);
    }

    /// Holds the stored form and the index to the filter's meaning on whole payloads.
    fn check(&self, filter: &Filter) -> Selection {
        let mut expected = RoaringBitmap::new();
        for (number, (Document { id, payload, vectors, .. }, value)) in &self.stored {
            let (text, has_vector) =
                (format!("{:#}", json!(payload)), |name: &str| vectors.contains_key(name));
            let holds = filter.matches_text(id, text.as_bytes(), &has_vector, &self.kinds).unwrap();
            assert_eq!(
                matches(filter, &self.kinds, id, &DocumentRef::parse(value).unwrap()),
                Ok(holds)
            );
            expected.extend(holds.then_some(number));
        }
        let selection = self.index.select(filter, self).unwrap();
        let Selection { certain, possible } = &selection;
        assert!(certain.is_subset(&expected), "{filter}: {certain:?} against {expected:?}");
        assert!(expected.is_subset(possible), "{filter}: {possible:?} against {expected:?}");
        assert!(possible.is_subset(&self.all));
        selection
    }
}

fn text() -> impl Strategy<Value = String> + Clone {
    let short = ["", "red", "Red fox", "fox, red", "re", "2024-01-01", "2024-01-01T05:00:00+01:00"];
    select([short.map(String::from).as_slice(), &["red ".repeat(80)]].concat())
}

fn number() -> impl Strategy<Value = Value> + Clone {
    select(json!([0, -0.0, 1, 1.0, 1.5, -3, u64::MAX, u64::MAX as f64]).as_array().unwrap().clone())
}

fn value() -> impl Strategy<Value = Value> {
    let scalar =
        prop_oneof![text().prop_map(Value::from), number(), any::<Option<bool>>().prop_map_into()];
    scalar.prop_recursive(3, 8, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            inner.prop_map(|b| json!({ "b": b })),
        ]
    })
}

fn bounds(bound: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    let named = (select(&["gt", "gte", "lt", "lte"][..]), bound);
    prop::collection::vec(named, 0..3).prop_map(Value::from_iter)
}

fn filter() -> impl Strategy<Value = Filter> {
    let literal =
        prop_oneof![text().prop_map_into(), select(vec![json!(1), json!(0), json!(true)])];
    let list = (select(&["any", "except"][..]), prop::collection::vec(literal, 0..3));
    let texts =
        (select(&["value", "text", "text_any", "phrase", "prefix", "substring"][..]), text());
    let date = select(&["2024-01-01", "2024-01-01T04:00:00Z", "2025-01-01"][..]).prop_map_into();
    let test = prop_oneof![
        list.prop_map(|(how, list)| json!({"match": {how: list}})),
        texts.prop_map(|(how, text)| json!({"match": {how: text}})),
        bounds(number()).prop_map(|range| json!({ "range": range })),
        bounds(date).prop_map(|range| json!({ "range": range })),
        bounds((0..3).prop_map_into()).prop_map(|range| json!({ "values_count": range })),
        (select(&["is_null", "is_empty"][..]), any::<bool>())
            .prop_map(|(how, is)| json!({how: is})),
    ];
    let field = (select(&PATHS[..]), test).prop_map(|(key, mut test)| {
        test["key"] = key.into();
        Filter::try_from(test).unwrap()
    });
    let leaf = prop_oneof![
        12 => field,
        1 => prop::collection::vec(0..30_u64, 0..9).prop_map(Filter::has_id),
        1 => Just(Filter::has_vector("")),
    ];
    leaf.prop_recursive(2, 10, 4, |inner| {
        let several = prop::collection::vec(inner.clone(), 0..7);
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Filter::all),
            (1..6_usize, several).prop_map(|(count, inner)| Filter::at_least(count, inner)),
            inner.clone().prop_map(|inner| !inner),
            inner.prop_map(|inner| Filter::nested("a", inner)),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn indexed_filters_equal_exhaustive_evaluation_under_churn(
        kinds in prop::array::uniform6(prop::option::weighted(0.9, select(&KINDS[..]))),
        changes in prop::collection::vec(
            (0..30_u32, prop::option::weighted(0.8, prop::collection::vec(value(), 0..3))),
            40..80,
        ),
        filters in prop::collection::vec(filter(), 40),
    ) {
        let mut shelf = Shelf::new(PATHS.into_iter().zip(kinds).filter_map(|it| Some((it.0, it.1?))));
        for (number, values) in changes {
            match values {
                Some(values) => shelf.put(number, ["a", "b"].into_iter().zip(values).collect()),
                None => shelf.delete(number),
            }
        }
        filters.iter().for_each(|filter| _ = shelf.check(filter));
        (0..30).for_each(|number| shelf.delete(number));
        prop_assert!(shelf.index.is_empty());
    }
}

#[test]
fn an_index_of_the_right_kind_answers_without_reading_documents() {
    use FieldKind::*;
    let kinds = [("tag", Keyword), ("n", Integer), ("on", Datetime), ("body", Text)];
    let mut shelf = Shelf::new(kinds.into_iter().chain([("parts[].n", Integer)]));
    for n in 0..280 {
        let (tag, on) = (format!("t{}", n % 4), format!("2024-02-{:02}", 1 + n % 28));
        let body = format!("w{} W{}x", n % 2, n % 7);
        shelf.put(n, json!({"tag": tag, "n": n, "on": on, "body": body, "parts": [{"n": n}]}));
    }
    let below = |n| Filter::range("n", ..n);
    for (filter, count) in [
        (Filter::equals("tag", "t1").and(below(100)), 25),
        (Filter::except("tag", ["t1"]).or(Filter::is_empty("n")), 210),
        (!Filter::range("on", "2024-02-02"..), 10),
        (Filter::text("body", "w1 w3X"), 20),
        (Filter::at_least(3, [10, 20, 30, 40, 50].map(below)), 30),
    ] {
        let selection = shelf.check(&filter);
        assert!(
            selection.certain == selection.possible && selection.certain.len() == count,
            "{filter}"
        );
    }
    assert_eq!(shelf.check(&Filter::nested("parts", below(5))).possible.len(), 5);
    assert_eq!(shelf.check(&below(5).and(Filter::is_null("other"))).possible.len(), 5);
}

#[test]
fn a_malformed_payload_is_an_error_and_not_a_mismatch() {
    let document = DocumentRef::parse(b"\x01\0\0{\"a\":").unwrap();
    let error =
        matches(&Filter::is_empty("b"), &Kinds::default(), &1.into(), &document).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corruption);
}
