//! What a node at feature level 1 stores and sends is, byte for byte, what release 0.1.0 does.

use std::path::Path;

use clewdb_protocol::codec;
use clewdb_protocol::feature::FeatureLevel;

use super::nodes::Disk;
use crate::cluster::consensus::Message;
use crate::cluster::membership::store;
use crate::storage::Keyspace;

/// A copy of the store of one node of a ring of two, with collections, as release 0.1.0 left it.
async fn released_store(scratch: &Path) -> std::sync::Arc<Disk> {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released/0.1.0/a/storage");
    for file in kept.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), scratch.join(file.file_name())).unwrap();
    }
    Disk::at(scratch).await
}

#[tokio::test]
async fn a_map_of_level_one_is_stored_and_sent_exactly_as_the_first_release_wrote_it() {
    let scratch = tempfile::tempdir().unwrap();
    let storage = &released_store(scratch.path()).await.storage;
    let stored = || storage.get(Keyspace::Meta, b"ring/ledger").unwrap().unwrap().value.unwrap();
    let released = stored();
    let (node, ledger) = store::load_ledger(storage).unwrap().unwrap();
    assert_eq!((ledger.map.feature_level, ledger.map.members.len()), (FeatureLevel::V1, 2));

    store::save_ledger(storage, node, &ledger).await.unwrap();
    assert_eq!(stored(), released);

    let json = str::from_utf8(&released[9..]).unwrap().strip_prefix(r#"{"map":"#).unwrap();
    let (json, _votes) = json.split_once(r#","promised":"#).unwrap();
    let sent = codec::encode(&Message::Chosen(ledger.map)).unwrap();
    assert_eq!(sent, codec::encode(&(1u32, json)).unwrap());
}
