use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::memory::{Budget, Reservation};
use crate::{ErrorKind, RawPayload};

fn any_json() -> impl Strategy<Value = Value> {
    let text = || r#"[a-c"\\\]\[{},:é\n ]{0,4}"#;
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    scalar.prop_recursive(5, 48, 6, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec((text(), inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

fn rebuilt(json: Json<'_>) -> Value {
    let member =
        |(name, value): (Json<'_>, _)| (name.as_str().unwrap().into_owned(), rebuilt(value));
    match json.token() {
        Token::Null => Value::Null,
        Token::Bool(flag) => flag.into(),
        Token::Number(number) => number.into(),
        Token::String(text) => text.into(),
        Token::Array => json.elements().map(rebuilt).collect(),
        Token::Object => json.members().map(member).collect(),
    }
}

proptest! {
    #[test]
    fn a_walk_sees_what_a_parser_does(value in any_json()) {
        for text in [value.to_string(), format!("{value:#}")] {
            prop_assert_eq!(&rebuilt(Json::new(text.as_bytes())), &value);
        }
    }

    #[test]
    fn a_walk_over_any_bytes_ends(text in r#"[a1"\\\]\[{},: ]{0,24}"#) {
        let json = Json::new(text.as_bytes());
        prop_assert!(json.elements().count() + json.members().count() <= text.len());
        prop_assert!(!json.is_deeper_than(24));
    }

    #[test]
    fn normal_text_is_that_of_the_parsed_object(
        members in prop::collection::vec((r#"[a"\\é!]{0,2}"#, any_json()), 0..8),
    ) {
        let spelled = members.iter().map(|(name, value)| format!(" {} : {value:#}", json!(name)));
        let text = format!("{{{}}}", Vec::from_iter(spelled).join(","));
        let parsed: Payload = serde_json::from_str(&text).unwrap();
        prop_assert_eq!(parse::<RawPayload>(text.as_bytes()).unwrap(), RawPayload::from(&parsed));
    }
}

#[test]
fn a_payload_that_no_document_can_have_is_refused() {
    let nested = |levels| format!("{{\"a\":{}{}}}", "[".repeat(levels), "]".repeat(levels));
    assert!(parse::<RawPayload>(nested(63).as_bytes()).is_ok());
    let reserved = r#"{"a":{"$serde_json::private::RawValue":"1"}}"#;
    for (text, cause) in [(&*nested(64), "64 levels"), ("[]", "a map"), (reserved, "field's name")]
    {
        let error = parse::<RawPayload>(text.as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

/// What a request is charged for reading `text` as a `T`, in a process with 64 MiB.
fn cost<T: serde::de::DeserializeOwned>(text: &str) -> crate::Result<(T, usize)> {
    let pool = Budget::new(None, || 64 << 20).clients;
    Reservation::open(pool.empty_grant(), 0).cover_sync(|| {
        let parsed = parse(text.as_bytes());
        parsed.map(|value| (value, pool.used())).map_err(|cause| refusal_or(|| panic!("{cause}")))
    })
}

#[test]
fn a_tree_is_charged_by_its_size_in_memory_and_a_payload_by_its_text() {
    for item in ["0", "[0]", r#"{"a":0}"#, r#""""#] {
        let text = format!("{{\"z\":[{}]}}", vec![item; 10_000].join(","));
        let (tree, charged) = cost::<Value>(&text).unwrap();
        assert!((tree_size(&tree)..2 * tree_size(&tree)).contains(&charged), "{item}: {charged}");
        assert!(cost::<RawPayload>(&text).unwrap().1 < text.len() + (300 << 10));
    }
    let wide = format!("[{}]", vec![r#"{"a":0}"#; 100_000].join(","));
    assert_eq!(cost::<Value>(&wide).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn json_inside_a_string_is_not_parsed_behind_the_meter() {
    let hidden = r#"[{"$serde_json::private::RawValue":"[0,0,0]"}]"#;
    assert!(parse::<Value>(hidden.as_bytes()).unwrap_err().to_string().contains("field's name"));
    let harmless = json!({"a": "$serde_json::private::RawValue", "b": 1});
    assert_eq!(parse::<Value>(harmless.to_string().as_bytes()).unwrap(), harmless);
}

#[test]
fn an_error_quotes_only_the_start_of_a_long_string() {
    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    #[expect(dead_code, reason = "it is only parsed")]
    struct Body {
        number: Option<f32>,
        list: Option<Vec<u8>>,
        payload: Option<RawPayload>,
        inner: Option<Box<Body>>,
        metric: Option<std::ops::Bound<u8>>,
    }

    let long = "\u{7f}".repeat(1 << 20);
    let fields = ["number", "list", "payload", "inner", "metric"].map(|name| json!({name: long}));
    for body in fields.into_iter().chain([json!({&long: 1})]) {
        let error = parse::<Body>(body.to_string().as_bytes()).unwrap_err().to_string();
        assert!(error.len() < 10_000, "{error:.100}");
    }
    for wrong in [r#"{"payload":[]}"#, r#"{"payload":1}"#, r#"{"list":{}}"#, r#"{"number":[]}"#] {
        assert!(parse::<Body>(wrong.as_bytes()).unwrap_err().to_string().contains("invalid type"));
    }
}

#[test]
fn a_long_list_of_numbers_is_passed_whatever_follows_it() {
    for count in 0..70 {
        for last in [json!("]"), json!([[]]), json!({"a": "}"}), json!(1)] {
            let list = Value::from_iter(std::iter::repeat_n(json!(0), count).chain([last]));
            let text = json!({"a": list, "b": true}).to_string();
            let object = Json::new(text.as_bytes());
            assert_eq!(object.get("a").unwrap().text(), list.to_string().as_bytes());
            assert_eq!(object.get("b").unwrap().text(), b"true");
        }
    }
}
