//! The serde forms, which programs may have stored. `forms.tsv` holds what 0.1.0 wrote for each
//! sample below: its name, its JSON, and its bincode in hexadecimal. There is no bincode for what
//! 0.1.0 could not read back from it, nor for status reports, which were made to gain fields.
//!
//! Each form must read back as the sample, and the sample must be written as it was. A JSON object
//! may gain members if 0.1.0 ignores unknown ones in that type.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use clewdb::admin::{
    ActorState, ActorStatus, BackupReport, ClusterStatus, IssuedToken, Liveness, RepairReport,
    RingState, Role, SalvageReport, StorageStatus, VerifyReport,
};
use clewdb::{
    AliasChange, CollectionInfo, Consistency, DocId, Document, Durability, Entry, Error, ErrorKind,
    FieldKind, Filter, Hit, Language, Metric, Patch, Payload, Quantization, Query, Range, Schema,
    Selector, TextSpec, VectorSpec,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

trait Form: Serialize + DeserializeOwned + PartialEq + Debug {}
impl<T: Serialize + DeserializeOwned + PartialEq + Debug> Form for T {}

fn released(name: &str) -> (Value, Vec<u8>) {
    let mut lines = include_str!("forms.tsv").lines();
    let line = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix('\t')).unwrap();
    let (json, hex) = line.split_once('\t').unwrap_or((line, ""));
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (serde_json::from_str(json).unwrap(), (0..hex.len()).step_by(2).map(byte).collect())
}

/// Whether `new` is `old`, apart from further members of its objects.
fn extends(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| extends(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| extends(new, old))
        }
        _ => new == old,
    }
}

/// Checks a sample, and gives its JSON of now and of 0.1.0.
fn check<T: Form>(name: &str, sample: &T) -> (Value, Value) {
    let (json, binary) = released(name);
    assert_eq!(&serde_json::from_value::<T>(json.clone()).unwrap(), sample, "{name}");
    let written = serde_json::to_value(sample).unwrap();
    assert!(extends(&written, &json), "{name} was {json}, and is {written}");
    if !binary.is_empty() {
        let config = bincode::config::standard();
        let read = bincode::serde::borrow_decode_from_slice::<T, _>(&binary, config);
        assert_eq!(read.as_ref().ok().map(|read| &read.0), Some(sample), "{name}: {read:?}");
        assert_eq!(bincode::serde::encode_to_vec(sample, config).unwrap(), binary, "{name}");
    }
    (written, json)
}

fn check_exactly<T: Form>(name: &str, sample: &T) {
    let (written, json) = check(name, sample);
    assert_eq!(written, json, "{name}");
}

/// For what only a node makes: the sample is what the released JSON reads as.
fn check_reply<T: Form>(name: &str) {
    check::<T>(name, &serde_json::from_value(released(name).0).unwrap());
}

/// The variants are printed and parsed by the names that they have in JSON.
fn check_names<T: Form + Display + FromStr<Err = Error>>(name: &str, variants: Vec<T>) {
    check_exactly(name, &variants);
    for variant in variants {
        assert_eq!(serde_json::to_value(&variant).unwrap(), variant.to_string());
        assert_eq!(variant.to_string().to_uppercase().parse(), Ok(variant));
    }
}

macro_rules! variants {
    ($type:ident: $($variant:ident)+) => { vec![$($type::$variant),+] };
}

fn payload() -> Payload {
    Payload::from_iter([("n".to_owned(), 1.into())])
}

#[test]
fn variants_keep_their_names_and_numbers() {
    check_names("Consistency", variants!(Consistency: One Quorum All));
    check_names("Durability", variants!(Durability: Synced Buffered));
    check_names("Metric", variants!(Metric: Cosine L2 Dot));
    check_names("Quantization", variants!(Quantization: None Sq8 Pq));
    check_names("FieldKind", variants!(FieldKind: Keyword Integer Float Bool Datetime Uuid Text));
    check_names("ActorState", variants!(ActorState: Starting Running Restarting Stopped));
    check_names("Liveness", variants!(Liveness: Alive Suspect Dead));
    check_names("RingState", variants!(RingState: None Joining Active Leaving));
    check_names("Role", variants!(Role: Read Write Admin));
    let languages = variants! { Language:
        None Arabic Danish Dutch English Finnish French German Greek Hungarian Italian Norwegian
        Portuguese Romanian Russian Spanish Swedish Tamil Turkish
    };
    check_names("Language", languages);
    let kinds = variants! { ErrorKind:
        Invalid NotFound Unauthorized Unsupported Conflict Overloaded Unavailable OutcomeUnknown
        Corruption Io
    };
    check_exactly("ErrorKind", &kinds);
}

#[test]
fn what_a_program_builds_keeps_its_form() {
    check("Error", &Error::new(ErrorKind::Conflict, "why"));
    check_exactly("DocId", &[DocId::Number(u64::MAX), DocId::Text("7".into())]);
    let bounded = [Range::all().after("a").through("c"), Range::all().starting_at("a").before("c")];
    check("Range", &(Range::all(), Range::prefix("p"), bounded));
    let document = Document::new("d").payload(payload()).field("tags", ["a", "b"]);
    check("Document", &document.vector([0.5, -1.0]).named_vector("image", [2.0]));
    check("Selector", &[Selector::Ids(vec![1.into()]), Selector::Matching(Filter::is_null("n"))]);

    let (alias, collection) = ("a".to_owned(), "c".to_owned());
    let rename = AliasChange::Rename { from: "a".into(), to: "b".into() };
    let changes = [AliasChange::Set { alias, collection }, rename, AliasChange::Remove("b".into())];
    check("AliasChange", &changes);

    let patch = Patch::new().set("a", 2).merge(payload()).merge_under("b", payload()).remove("c");
    let patch = patch.replace_payload(payload()).vector([1.0]).named_vector("image", [2.0]);
    check("Patch", &patch.remove_vector("sound"));

    let query = Query::new().text("a").weight(2.0).named_text("t", "b").vector([1.0]);
    let query =
        query.named_vector("image", [2.0]).filter(Filter::equals("n", 1)).limit(3).offset(4);
    let query = query.ef(5).exact(true).min_score(0.5).with_payload(false).with_vectors(true);
    check("Query", &[Query::new(), query]);
}

/// 0.1.0 refuses unknown members in these, so they must not gain any that these builders leave out.
#[test]
fn schemas_and_filters_keep_their_exact_form() {
    let vectors = VectorSpec::new(3, Metric::Dot).quantization(Quantization::Pq).graph(8, 50);
    let texts = TextSpec::new(["a", "b"]).language(Language::German);
    check_exactly("VectorSpec", &[VectorSpec::new(2, Metric::L2), vectors.clone()]);
    check_exactly("TextSpec", &[TextSpec::new(["a"]), texts.clone()]);
    let schema = Schema::new().vector(2, Metric::L2).quantization(Quantization::None).text("title");
    let schema = schema.language(Language::French).index("n", FieldKind::Integer);
    let mut schema = schema.named_vector("image", vectors).named_text("body", texts);
    schema.metadata = payload();
    check_exactly("Schema", &[Schema::new(), schema]);

    let [a, b] = [Filter::equals("a", 1), Filter::one_of("b", ["x", "y"])];
    let filters = vec![
        Filter::default(),
        Filter::except("a", [1, 2]),
        Filter::range("a", 1..=5),
        Filter::text("a", "x y"),
        Filter::text_any("a", "x y"),
        Filter::phrase("a", "x y"),
        Filter::prefix("a", "x"),
        Filter::substring("a", "x"),
        Filter::values_count("a", ..3),
        Filter::is_null("a"),
        Filter::is_empty("a"),
        Filter::has_id([1, 2]),
        Filter::has_vector("image"),
        Filter::nested("a", b.clone()),
        Filter::all([a.clone(), b.clone()]),
        Filter::any([a.clone(), b.clone()]),
        Filter::at_least(1, [a.clone(), b.clone()]),
        a.clone().and(!b.clone()).or(b),
    ];
    check_exactly("Filter", &filters);
    for filter in filters {
        assert_eq!(filter.to_string().parse().as_ref(), Ok(&filter));
        assert_eq!(Filter::try_from(serde_json::to_value(&filter).unwrap()), Ok(filter));
    }
}

#[test]
fn what_a_node_answers_keeps_its_form() {
    check_reply::<Entry>("Entry");
    check_reply::<Hit>("Hit");
    check_reply::<CollectionInfo>("CollectionInfo");
    check_reply::<ActorStatus>("ActorStatus");
    check_reply::<ClusterStatus>("ClusterStatus");
    check_reply::<RepairReport>("RepairReport");
    check_reply::<IssuedToken>("IssuedToken");
    check_reply::<StorageStatus>("StorageStatus");
    check_reply::<BackupReport>("BackupReport");
    check_reply::<VerifyReport>("VerifyReport");
    check_reply::<SalvageReport>("SalvageReport");
}
