//! The decoders of what the cluster keeps in storage, as the fuzzer and the property tests enter them.

use std::sync::Arc;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::{ClusterId, NodeId};
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version};
use clewdb_protocol::{Document, Metric, Schema};

use super::consensus::Ledger;
use super::decrees::{Ballot, Committed, Decree, Slot, Vote, layout as votes};
use super::hints::layout as hint;
use super::intents::layout::Row;
use super::replica::Floors;
use super::ring::{ChangeId, ClusterMap, MapChange};
use super::tombstones::floors;
use crate::search::{DocumentRef, record};
use crate::storage::{Keyspace, Record};

/// Reads `bytes` as a document, a hint, the floors, the cluster map, a vote, the marks and an intent's
/// row. Returns whether any accepted them.
pub fn records(bytes: &[u8]) -> bool {
    let document = DocumentRef::parse(bytes).and_then(|it| it.to_document(7.into(), true));
    let hint = hint::decode(bytes).inspect(|decoded @ (keyspace, hint)| {
        assert_eq!(hint::decode(&hint::encode(*keyspace, hint)).as_ref(), Ok(decoded));
    });
    let floors = floors::decode(bytes).inspect(|floors| {
        assert!(floors::decode(&floors::encode(floors)).as_ref() == Ok(floors));
    });
    let ledger = serde_json::from_slice::<Ledger>(bytes).inspect(|ledger| {
        let owners = ledger.map.owners(PartitionId::of(bytes));
        assert!(!owners.current.is_empty());
        assert!(owners.all().all(|owner| ledger.map.members.contains_key(&owner)));
    });
    let vote =
        votes::decode_vote(bytes).inspect(|vote| assert_eq!(votes::encode_vote(vote), bytes));
    let of_commits = vote.is_ok() | votes::decode_marks(bytes).is_ok() | Row::decode(bytes).is_ok();
    document.is_ok() || hint.is_ok() || floors.is_ok() || ledger.is_ok() || of_commits
}

pub fn record_seeds() -> Vec<Vec<u8>> {
    let document = Document::new(7).vector([1.0, -2.0]).named_vector("im", [0.5]).field("a", 1);
    let hint = ("key".into(), Record::new(Version::ZERO, "value"));
    let mut raised = Floors::default();
    raised.raise(PartitionId::of(b"key"), HybridTime(9), HybridTime(5));

    let schema = Schema::new().vector(2, Metric::Cosine).text("title");
    let changes = [
        MapChange::CreateCollection { name: "c".into(), schema },
        MapChange::Admit {
            node: NodeId(2),
            name: "b".into(),
            addr: "b:1".into(),
            supports: FeatureLevel::NEWEST,
        },
        MapChange::Join("b".into()),
    ];
    let founded = ClusterMap::found(ClusterId(7), 3, NodeId(1), "a", "a:1");
    let map = (1..).zip(changes).fold(founded, |map, (id, change)| {
        map.apply(ChangeId(id), &change).ok().flatten().expect("each of these is a change")
    });
    let slots = vec![None, Some(Slot { base: Stamp::ZERO, expires_at: Some(UnixMillis(9)) })];
    let decree = Decree::Commit(Arc::new(Committed { attempt: 1, stamp: Stamp::ZERO, slots }));
    let vote =
        Vote { accepted: Some((Ballot::FIRST, decree)), ..Vote::blank(PartitionId::of(b"key")) };
    vec![
        votes::encode_vote(&vote),
        b"\x01\x07\0\x01\0\0\0\0\0\x03\0\0\0keyvalue".into(),
        record::encode(&document).into(),
        hint::encode(Keyspace::Keys, &hint),
        floors::encode(&raised).into(),
        serde_json::to_vec(&Ledger::new(Arc::new(map))).expect("a map is JSON"),
    ]
}

#[test]
fn no_stored_record_makes_its_decoder_panic() {
    crate::testing::mutation::survives(records, record_seeds());
}
