//! The decoders of what the cluster keeps in storage, as the fuzzer and the property tests enter them.

use std::sync::Arc;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::{ClusterId, NodeId};
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{Document, Metric, Schema};

use super::consensus::Ledger;
use super::hints::layout as hint;
use super::replica::Floors;
use super::ring::{ChangeId, ClusterMap, MapChange};
use super::tombstones::floors;
use crate::search::{DocumentRef, record};
use crate::storage::{Keyspace, Record};

/// Reads `bytes` as a document, a hint, the floors and the cluster map. Returns whether any of the
/// four accepted them.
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
    document.is_ok() || hint.is_ok() || floors.is_ok() || ledger.is_ok()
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
    vec![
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
