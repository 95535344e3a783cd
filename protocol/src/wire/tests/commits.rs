//! Commits and versioned reads, which version 2 added.

use std::time::Duration;

use super::{V1, V2};
use crate::commit::{
    Check, Commit, DocumentWrite, Expect, Item, VersionedDocument, VersionedValue,
};
use crate::request::{Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp, Version, WriterId};
use crate::wire::{decode, encode, encode_failure};
use crate::{Document, Error, ErrorKind, Mutation, Range, RawDocument, RecordVersion};

const STAMP: Stamp = Stamp { time: HybridTime(u64::MAX), writer: WriterId(2) };
const VERSION: Version = Version { base: Stamp { time: HybridTime(3), ..STAMP }, patch: STAMP };

fn document() -> RawDocument {
    Document::new("p1").vector([0.5]).field("n", 1).try_into().unwrap()
}

fn assert_refused(error: Error, what: &str) {
    assert!(error.kind() == ErrorKind::Unsupported && error.message().contains(what), "{error}");
}

#[test]
fn version_2_carries_the_requests_that_version_1_refuses_by_name() {
    let items = vec![Item::Key("k".into()), Item::Document("c".into(), 7.into())];
    let expectations =
        [Expect::Absent, Expect::Present, Expect::Version(VERSION), Expect::Unchanged];
    let checks = items.iter().cloned().cycle().zip(expectations);
    let (put, snapshot) =
        (Mutation::new(b"k", Some(b"v"), Some(Duration::from_secs(1))), Some(SnapshotId(9)));
    let commit = Commit {
        snapshot,
        checks: checks.map(|(item, expect)| Check { item, expect }).collect(),
        ranges: vec![Range::all(), Range::prefix("a")],
        mutations: vec![put.clone(), Mutation::new(b"gone", None, None)],
        documents: vec![
            DocumentWrite::Upsert("c".into(), document()),
            DocumentWrite::Delete("d".into(), 1.into()),
        ],
        keep_expiry: true,
    };
    for (request, what) in [
        (Request::GetVersioned { keys: vec!["k".into()], snapshot }, "a key's version"),
        (
            Request::GetDocuments { collection: "c".into(), ids: vec!["p1".into()], snapshot },
            "a document's version",
        ),
        (Request::Put(put), "a put that answers with its version"),
        (Request::Outcome { id: STAMP, home: commit.home(), written: items }, "the outcome"),
        (Request::Atomic(Box::new(commit)), "a conditional write"),
    ] {
        assert_refused(encode(V1, &request).unwrap_err(), what);
        assert_eq!(decode(V2, &encode(V2, &request).unwrap()), Ok(request));
    }
}

#[test]
fn version_2_carries_the_replies_that_version_1_refuses_by_name() {
    let value = VersionedValue { value: "v".into(), version: VERSION, expires_at_ms: Some(5) };
    let document = VersionedDocument { document: document(), version: VERSION };
    for (reply, what) in [
        (Response::VersionedValues(vec![None, Some(value)]), "versions"),
        (Response::VersionedDocuments(vec![Some(document), None]), "versions"),
        (Response::Committed(Some(VERSION)), "versions"),
        (Response::Committed(None), "versions"),
        (Response::Refused { check: 3, current: Some(VERSION) }, "a failed condition"),
        (Response::Aborted, "the outcome"),
    ] {
        assert_refused(encode(V1, &reply).unwrap_err(), what);
        assert_eq!(decode(V2, &encode(V2, &reply).unwrap()), Ok(reply));
    }
}

#[test]
fn a_failed_condition_changes_no_form_of_its_error() {
    let refused = Error::refused(&Item::Key("k".into()), 1, Some(RecordVersion::new(VERSION)));
    let plain = Error::conflict(refused.message());
    assert_eq!(encode_failure(V1, &refused), encode_failure(V1, &plain));
    assert_eq!(serde_json::to_value(&refused).unwrap(), serde_json::to_value(&plain).unwrap());
}
