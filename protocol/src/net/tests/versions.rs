//! A client among nodes of different protocol versions.

use std::sync::atomic::Ordering::SeqCst;

use super::memory::Nodes;
use crate::Error;
use crate::peer::ProtocolVersion;

const V1: ProtocolVersion = ProtocolVersion::V1;
const V2: ProtocolVersion = ProtocolVersion::V2;

#[tokio::test(start_paused = true)]
async fn a_write_is_repeated_under_its_stamp_on_a_node_of_another_version() {
    for versions in [[V1, V2], [V2, V1]] {
        let nodes = Nodes::speaking(&versions);
        let db = nodes.client(1).await;
        nodes.cluster.faults.lock().push_back((Error::outcome_unknown("who knows"), true));
        db.put("key", "1").await.unwrap();
        let writes = nodes.cluster.writes.lock().clone();
        assert!(writes.len() == 2 && writes[0].is_some() && writes[0] == writes[1], "{writes:?}");
        assert!(nodes.engines.iter().all(|engine| engine.entered.load(SeqCst) == 1));
        assert_eq!(db.get("key").await.unwrap().unwrap(), "1");
    }
}
