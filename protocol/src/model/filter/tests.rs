use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{ErrorKind, codec};

fn payload(json: Value) -> Payload {
    serde_json::from_value(json).unwrap()
}

fn holds(filter: &Filter, fields: &Value) -> bool {
    filter.matches(&7.into(), &payload(fields.clone()), &|name| name == "image").unwrap()
}

/// Checks `filter` against documents whose field `f` holds each of the values.
#[track_caller]
fn check(filter: Filter, matching: Value, others: Value) {
    for (values, expected) in [(matching, true), (others, false)] {
        for value in values.as_array().unwrap() {
            assert_eq!(holds(&filter, &json!({ "f": value })), expected, "{filter} on {value}");
        }
    }
}

#[test]
fn exact_matches_keep_types_apart() {
    check(Filter::equals("f", 1), json!([1, [2, 1]]), json!([1.0, true, "1", [[1]], null]));
    check(Filter::equals("f", true), json!([true]), json!([1, "true", false]));
    check(Filter::one_of("f", ["a", "b"]), json!(["b", ["c", "a"]]), json!(["A", []]));
    check(Filter::except("f", ["a"]), json!(["b", ["a", "b"], 1]), json!(["a", ["a"], null, []]));
    assert!(!holds(&Filter::except("f", ["a"]), &json!({})));
}

#[test]
fn integers_beyond_a_floats_precision_compare_exactly() {
    let odd = 9_007_199_254_740_993_u64;
    let neighbours = json!([odd - 1, odd + 1, odd as f64]);
    check(Filter::range("f", odd..=odd), json!([odd]), neighbours.clone());
    check(Filter::equals("f", odd), json!([odd]), neighbours);
    check(Filter::range("f", ..u64::MAX as f64), json!([u64::MAX, i64::MIN]), json!([1e20, "1"]));
    check(Filter::range("f", 0..), json!([-0.0, 0.5]), json!([-1e-300, true]));
}

#[test]
fn one_value_must_meet_every_bound() {
    check(Filter::range("f", 2..4), json!([2, 3.9, [9, 3]]), json!([4, [1, 5]]));
    let both = r#"{"key": "f", "range": {"gt": 1, "gte": 2, "lt": 4, "lte": 4}}"#;
    check(both.parse().unwrap(), json!([2, 3]), json!([1.5, 4]));
}

#[test]
fn dates_compare_as_instants() {
    let noon = "2024-05-01T12:00:00Z";
    check(
        Filter::range("f", noon..=noon),
        json!([
            "2024-05-01 12:00",
            "2024-05-01T14:00:00+02",
            "2024-05-01 06:30:00.0000009 -0530",
            "2024-05-01 12:00:00 UTC"
        ]),
        json!(["2024-05-01", "2024-05-01T12:00:00.000001Z", "2024-05-01T12", "noon", 1714564800]),
    );
    assert_eq!(Micros::parse("2023-02-29"), None);
}

#[test]
fn text_matches_whole_words_within_one_value() {
    let apart = json!([["good", "cheap"], "goods, cheap", 1]);
    check(Filter::text("f", "Cheap good"), json!(["GOOD_and cheap!"]), apart);
    check(Filter::text_any("f", "été hiver"), json!(["L'ÉTÉ"]), json!(["ete"]));
    check(Filter::phrase("f", "b c"), json!(["a B, c"]), json!(["c b", "b a c", "ab c"]));
    check(Filter::prefix("f", "ab"), json!(["abc"]), json!(["Abc", "cab"]));
    check(Filter::substring("f", "ab"), json!(["cab"]), json!(["a b"]));
    for empty in [Filter::text("f", "!"), Filter::text_any("f", ""), Filter::phrase("f", "")] {
        check(empty, json!([]), json!(["", "a"]));
    }
}

#[test]
fn null_empty_and_counts() {
    check(Filter::is_null("f"), json!([null, [1, null]]), json!([[], 0, [[null]]]));
    check(Filter::is_empty("f"), json!([null, []]), json!([[null], "", {}]));
    check(Filter::values_count("f", 1..=2), json!(["a", {}, [1, 2]]), json!([null, [], [1, 2, 3]]));
    let missing = |filter| holds(&filter, &json!({}));
    assert!(missing(Filter::is_empty("f")) && missing(Filter::values_count("f", ..1)));
    assert!(!missing(Filter::is_null("f")));
}

#[test]
fn nested_conditions_hold_within_one_element() {
    let both = |a, b| Filter::equals(a, 1).and(Filter::equals(b, 2));
    let (together, apart) = (json!([{"a": 1, "b": 2}]), json!([{"a": 1}, {"b": 2}]));
    check(both("f[].a", "f[].b"), json!([together, apart]), json!([{"a": 1, "b": 2}]));
    for key in ["f", "f[]"] {
        check(Filter::nested(key, both("a", "b")), json!([together]), json!([apart, together[0]]));
    }
    check(Filter::nested("f", Filter::has_id([7])), json!([]), json!([together]));
}

#[test]
fn clauses_combine() {
    let (yes, no) = (|| Filter::has_id([7]), || Filter::has_vector(""));
    let holds = |filter| holds(&filter, &json!({}));
    assert!(holds(Filter::default()) && holds(Filter::all([])) && !holds(Filter::any([])));
    assert!(holds(r#"{"should": [], "must": null}"#.parse().unwrap()));
    assert!(holds(no().or(r#"{"should": []}"#.parse().unwrap())));
    assert!(holds(no().or(yes()).and(!no()).and(Filter::has_vector("image"))));
    assert!(holds(Filter::at_least(2, [yes(), no(), yes()])));
    assert!(!holds(Filter::at_least(2, [yes(), no()])) && !holds(Filter::has_id(["7"])));
    assert!(holds((0..500).fold(no(), |chain, _| chain.or(no())).or(yes())));
}

#[test]
fn what_is_not_understood_is_refused_by_name() {
    for (json, named) in [
        (r#"{"mustnot": []}"#, "mustnot"),
        (r#"{"must": [], "must": []}"#, "twice"),
        (r#"{"must": [{"key": "f"}]}"#, "needs one of"),
        (r#"{"must": [{"match": {"value": 1}}]}"#, "key"),
        (r#"{"key": "f", "match": {"value": 1}, "range": {}}"#, "both match and range"),
        (r#"{"key": "f", "match": {"value": 1.5}}"#, "range"),
        (r#"{"key": "f", "range": {"ge": 1}}"#, "\"ge\""),
        (r#"{"key": "f", "range": {"gt": 1, "lt": "2024-01-01"}}"#, "gt"),
        (r#"{"key": "f..g", "is_null": true}"#, "f..g"),
        (r#"{"has_id": [-1]}"#, "-1"),
        (r#"{"has_id": [1], "must": []}"#, "must"),
        (r#"{"min_should": {"min_count": 0, "conditions": []}}"#, "min_count"),
    ] {
        let error = json.parse::<Filter>().unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(named), "{error}");
    }
    let error = r#"{"must": {"key": "f", "geo_radius": {}}}"#.parse::<Filter>().unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && error.message().contains("geo_radius"));
    assert!(Filter::range("f", f64::NAN..).validate().is_err());
}

#[test]
fn nesting_stops_at_the_limit() {
    let nested = |levels| format!("{}{{}}{}", r#"{"must":"#.repeat(levels), "}".repeat(levels));
    assert!(nested(63).parse::<Filter>().is_ok());
    for levels in [64, 100_000] {
        assert!(nested(levels).parse::<Filter>().unwrap_err().message().contains("64 levels"));
    }
    assert!((0..40).fold(Filter::default(), |inner, _| !inner).validate().is_err());
    assert!(["a"; 64].join(".").parse::<FieldPath>().is_ok());
    assert!(["a"; 65].join(".").parse::<FieldPath>().is_err());
}

#[test]
fn filters_survive_both_encodings_and_respell_their_ids() {
    let filter = Filter::range("f", 0.1..).and(!Filter::has_id(["a"]));
    assert_eq!(codec::decode::<Filter>(&codec::encode(&filter).unwrap()).unwrap(), filter);
    assert_eq!(serde_json::from_value::<Filter>(json!(filter)).unwrap(), filter);
    let respelled = filter.map_ids(|id| Ok(id.to_string().to_uppercase().into())).unwrap();
    assert_eq!(respelled, Filter::range("f", 0.1..).and(!Filter::has_id(["A"])));
}

fn merge(fields: &RawPayload) -> Change<'_> {
    Change::Merge(Members::new(Members::of(fields.json())).unwrap())
}

/// The changed payload, whose text must be in the spelling that is stored.
fn changed(start: &Value, path: &FieldPath, change: &Change<'_>) -> Result<Value> {
    let text = rewrite(&(&payload(start.clone())).into(), &Vec::from_iter(path.steps()), change)?;
    assert_eq!(text, RawPayload::from(&text.parse()?));
    Ok(text.parse()?.into())
}

#[test]
fn a_path_is_set_wherever_it_leads() {
    let start = json!({"a": [{"x": 1}, 2], "m": 0, "z": 0});
    for (path, field, expected) in [
        ("a[1]", "a", json!([{"x": 1}, 7])),
        ("a[]", "a", json!([7, 7])),
        ("a[].b", "a", json!([{"b": 7, "x": 1}, {"b": 7}])),
        ("m", "m", json!(7)),
        ("n.o.p", "n", json!({"o": {"p": 7}})),
    ] {
        let mut whole = start.clone();
        whole[field] = expected;
        let change = Change::Set(json::Json::new(b"7"));
        assert_eq!(changed(&start, &path.parse().unwrap(), &change), Ok(whole), "{path}");
    }
}

#[test]
fn paths_merge_and_remove() {
    let start = json!({"a": [{"x": 1}, 2], "b.c": {"x": 1}});
    let fields = RawPayload::from(&payload(json!({"x": null, "y": 3})));
    for (path, field, merged, removed) in [
        ("a[]", "a", json!([{"y": 3}, {"y": 3}]), json!([])),
        ("a[0]", "a", json!([{"y": 3}, 2]), start["a"].clone()),
        ("a[5]", "a", start["a"].clone(), start["a"].clone()),
        ("a[].x", "a", json!([{"x": {"y": 3}}, {"x": {"y": 3}}]), json!([{}, 2])),
        ("\"b.c\"", "b.c", json!({"y": 3}), Value::Null),
        ("n.m", "n", json!({"m": {"y": 3}}), Value::Null),
        ("n[].m", "n", json!([]), Value::Null),
    ] {
        let path: FieldPath = path.parse().unwrap();
        let one = changed(&start, &path, &merge(&fields)).unwrap();
        let other = changed(&start, &path, &Change::Remove).unwrap();
        assert_eq!((&one[field], &other[field]), (&merged, &removed), "{path:?}");
    }
    for bad in ["", ".a", "a.", "[0]", "a[", "a[-1]", "a[+1]", "a[0]b", "\"a", "\"a\"b", "a.[0]"] {
        assert!(bad.parse::<FieldPath>().is_err(), "{bad}");
    }
}

#[test]
fn a_merge_into_every_element_stops_at_the_size_of_a_document() {
    let long = "x".repeat(1 << 20);
    for (path, fields) in
        [("a[]".into(), json!({ "b": long })), (format!("a[].{long}[]"), json!({}))]
    {
        let (path, fields) = (path.parse().unwrap(), RawPayload::from(&payload(fields)));
        let error = changed(&json!({"a": vec![0; 100]}), &path, &merge(&fields)).unwrap_err();
        assert!(error.message().contains("16 MiB"), "{error}");
    }
}

fn filter_like_json() -> impl Strategy<Value = Value> {
    let names = "must should must_not min_should min_count conditions key match range nested \
                 filter value any except text phrase gt lte values_count is_null has_id";
    let name = prop::sample::select(names.split(' ').map(String::from).collect::<Vec<_>>());
    let leaf = prop_oneof![
        any::<Option<bool>>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[f.\\[\\]\"0é]{0,5}".prop_map(Value::from),
    ];
    leaf.prop_recursive(5, 24, 3, move |inner| {
        prop_oneof![
            1 => prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            3 => prop::collection::vec((name.clone(), inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #[test]
    fn any_json_is_refused_or_has_an_opposite(json in filter_like_json(), f in filter_like_json()) {
        if let Ok(filter) = json.to_string().parse::<Filter>() {
            let fields = json!({ "f": f });
            prop_assert_ne!(holds(&filter, &fields), holds(&!filter, &fields));
        }
    }

    #[test]
    fn no_text_makes_a_parser_panic(
        text in "\\PC{0,20}|[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}[T ][0-9:]{3,8}[0-9.:+Z é-]{0,12}",
    ) {
        prop_assert!(Micros::parse(&text).is_none() || text.len() >= 8);
        prop_assert!(text.parse::<Filter>().is_err() || text.contains('{'), "{text}");
        prop_assert!(text.parse::<FieldPath>().is_ok() || text.is_empty() || text.contains(['.', '[', ']', '"']));
    }
}

#[test]
fn the_fuzzers_seeds_are_filters() {
    for seed in fuzz::filter_seeds() {
        str::from_utf8(&seed).unwrap().lines().next().unwrap().parse::<Filter>().unwrap();
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_changed_filter_is_refused_or_consistent(
        mut bytes in prop::sample::select(fuzz::filter_seeds()),
        changes in prop::collection::vec((any::<prop::sample::Index>(), b' '..=b'~'), 0..3),
    ) {
        for (place, byte) in changes {
            *place.get_mut(&mut bytes) = byte;
        }
        fuzz::filters(&bytes);
    }
}

#[test]
fn long_names_and_phrases_cost_once_and_not_for_each_condition_or_value() {
    let (name, started) = ("a".repeat(4 << 20), std::time::Instant::now());
    let many = Filter::any((0..20_000).map(|number| Filter::equals("x", number)));
    let payload = format!(r#"{{"{name}":[{{"x":-1}}],"t":{}}}"#, json!(vec!["a"; 50_000]));
    let kinds = Kinds::of(&[("x".to_owned(), crate::FieldKind::Integer)].into());
    for filter in [Filter::nested(&name, many), Filter::phrase("t", "b ".repeat(50_000))] {
        let matches = filter.matches_text(&1.into(), payload.as_bytes(), &|_| false, &kinds);
        assert_eq!(matches, Ok(false));
    }
    // Either would take minutes.
    assert!(started.elapsed().as_secs() < 10);
}
