//! `recorded-v1.hex` holds what protocol version 1 put on the wire. It must decode for ever, so a
//! failure here means that a released message has changed shape. New messages get a new file.

use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::admin::{AdminRequest, Role};
use crate::net::frame::{Header, Kind, Preface};
use crate::net::fuzz::{self, read_lane, recorded};
use crate::net::message::{
    Caller, ClientMessage, Hello, Incarnation, NodeMessage, Topology, Welcome,
};
use crate::peer::{Class, ClusterId, NodeId, ProtocolVersion};
use crate::request::{CollectionRequest, Page, Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp, WriterId};
use crate::*;

const NODE: Incarnation = Incarnation { node: NodeId(0xa1), boot: 0xb00 };

fn document() -> Document {
    Document::new("p1").vector([1.0, -0.5]).field("year", 1996)
}

fn topology() -> Topology {
    Topology { time: Some(HybridTime(1 << 56)), lone: false, nodes: vec!["db1:7433".into()] }
}

fn requests() -> Vec<ClientMessage<Request>> {
    use CollectionRequest as C;
    let (key, snapshot, ids) = (Bytes::from("k"), SnapshotId(3), vec![7.into(), "p1".into()]);
    let mutations = vec![
        Mutation::new(b"k", Some(b"v"), Some(Duration::from_millis(1500))),
        Mutation::new(b"gone", None, None),
    ];
    let filter: Filter = r#"{"must":[{"key":"year","range":{"gte":1990}}]}"#.parse().unwrap();
    let patch = Patch::new().set("a", 1).remove("b").vector([2.0]).remove_vector("c");
    let query = Query::new().text("lsm").vector([0.5]).weight(2.0).filter(filter.clone());
    let on_collection = [
        C::Create(Schema::new().vector(2, Metric::Cosine).text("title")),
        C::Drop,
        C::Alter(SchemaChange::DropIndex("year".into())),
        C::Describe { counts: true },
        C::Upsert(vec![document()]),
        C::Get { ids: ids.clone(), with_vectors: true },
        C::Delete(Selector::Ids(ids)),
        C::Update(Selector::Matching(filter.clone()), patch.replace_payload(Payload::new())),
        C::Count(Some(filter)),
        C::Browse { from: Some(7.into()), filter: None, limit: 5, with_vectors: false },
        C::Search(vec![query.limit(3).offset(1).ef(64).min_score(0.25)]),
    ];
    let requests = [
        Request::Get { key: key.clone(), snapshot: None },
        Request::GetMany { keys: vec![key.clone()], snapshot: Some(snapshot) },
        Request::Write { mutations: mutations.clone(), atomic: true },
        Request::Scan {
            range: Range::prefix("u"),
            reverse: true,
            limit: 9,
            snapshot: None,
            pin: false,
        },
        Request::OpenSnapshot,
        Request::ReleaseSnapshot(snapshot),
        Request::Commit { snapshot, reads: vec![key], mutations },
        Request::ListCollections,
        Request::ChangeAliases(vec![AliasChange::Remove("live".into())]),
        Request::Admin(AdminRequest::CreateToken { role: Role::Read, expires_in_ms: Some(9) }),
    ];
    let on_collection = on_collection.map(|request| Request::Collection("papers".into(), request));
    let wrap = |request| ClientMessage::Request {
        consistency: Some(Consistency::All),
        durability: Durability::Buffered,
        stamp: Some(Stamp { time: HybridTime(1 << 56), writer: WriterId(5) }),
        after: HybridTime(6),
        request,
    };
    requests.into_iter().chain(on_collection).map(wrap).chain([ClientMessage::Topology]).collect()
}

fn replies() -> Vec<NodeMessage> {
    let entries = vec![Entry::new("k".into(), "v".into(), Some(99))];
    let mut hit = Hit::new(7.into(), 0.5);
    hit.contributions.push(Contribution::new(1, 2, 0.25));
    let reads = [
        Response::Value(Some("v".into())),
        Response::Values(vec![None, Some(Bytes::new())]),
        Response::Page(Page { entries, resume: Some("k".into()), pinned: Some(SnapshotId(3)) }),
        Response::Snapshot(SnapshotId(3)),
        Response::Collections(Vec::new()),
        Response::Documents(vec![Some(document()), None]),
        Response::DocumentPage(vec![document()], Some(8.into())),
        Response::Count(300),
        Response::Hits(vec![vec![hit]]),
        Response::Json(json!({ "epoch": 2 })),
    ];
    let written = NodeMessage::Written(Response::Done, Some(HybridTime(8)));
    let reads = reads.into_iter().map(NodeMessage::Read);
    reads.chain([written, NodeMessage::Topology(topology())]).collect()
}

fn failures() -> Vec<Error> {
    use ErrorKind::*;
    let nothing_applied = [Invalid, NotFound, Unauthorized, Unsupported, Conflict, Overloaded];
    let kinds = nothing_applied.into_iter().chain([Unavailable, OutcomeUnknown, Corruption, Io]);
    kinds.map(|kind| Error::new(kind, "why")).collect()
}

fn welcome() -> Result<Welcome> {
    Ok(Welcome {
        version: ProtocolVersion::V1,
        cluster: Some(ClusterId(0xc1)),
        from: NODE,
        topology: Some(topology()),
    })
}

fn assert_recorded<T: DeserializeOwned + PartialEq + Debug>(name: &str, kind: Kind, all: &[T]) {
    let frames = read_lane(&recorded(name).concat()).unwrap();
    assert_eq!(frames.len(), all.len());
    for (((header, body), expected), id) in frames.iter().zip(all).zip(1..) {
        let timeout = Duration::from_secs(if kind == Kind::Request { 30 } else { 0 });
        assert_eq!(*header, Header { kind, id, timeout, length: body.len() });
        assert_eq!(&codec::decode::<T>(body).unwrap(), expected);
    }
}

#[test]
fn recorded_frames_still_decode() {
    assert_recorded("request", Kind::Request, &requests());
    assert_recorded("reply", Kind::Reply, &replies());
    assert_recorded("failure", Kind::Failure, &failures());
    assert_eq!(
        Preface::parse(0x0e),
        Ok(Preface { class: Class::Search, replies: true, large: true })
    );
}

#[test]
fn recorded_greetings_still_decode() {
    let hellos: Vec<Hello> = recorded("hello").iter().map(|h| codec::decode(h).unwrap()).collect();
    assert!(matches!(&hellos[0].caller, Caller::Client { token } if token == "t"));
    assert!(matches!(hellos[1].caller, Caller::Node(NODE)));
    assert_eq!((hellos[1].versions.clone(), hellos[1].cluster), (1..=1, Some(ClusterId(0xc1))));
    assert_eq!(codec::decode(&recorded("welcome")[0]), Ok(welcome()));
}

#[test]
fn the_highest_common_version_is_chosen_or_the_gap_is_named() {
    let hello = Hello { versions: 2..=5, ..Hello::new(None, Caller::Node(NODE)) };
    assert_eq!([1..=3, 4..=9].map(|own| hello.agree(own)), [3, 5].map(ProtocolVersion).map(Ok));
    for own in [1..=1, 6..=7] {
        assert!(hello.agree(own).unwrap_err().message().contains("2..=5"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_bytes_never_panic_the_decoders(
        bytes in prop::collection::vec(prop_oneof![0..12u8, any::<u8>()], 0..100),
    ) {
        fuzz::frames(&bytes);
    }

    #[test]
    fn damaged_frames_never_panic_the_decoders(
        mut bytes in prop::sample::select(fuzz::frame_seeds()),
        damage in prop::collection::vec(
            (any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 251..=255u8]),
            1..4,
        ),
    ) {
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        fuzz::frames(&bytes);
    }
}
