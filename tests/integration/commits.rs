//! Commits on a ring at their edges: when their node dies, and at their largest.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clewdb::{Batch, Condition, Range};
use futures_util::future::join_all;

use crate::rings::{Ring, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn a_client_whose_node_dies_in_a_commit_learns_the_outcome_from_another() {
    let mut ring = Ring::of(3).await;
    let (client, written) = (ring.client_of(0).await, AtomicUsize::new(0));
    // A commit that was applied and then repeated would fail its own condition.
    let writer = async |number: usize| {
        let (key, mut version) = (format!("counter/{number}"), None);
        for count in 0..40 {
            version = Some(client.put_if(&key, count.to_string(), version).await.unwrap());
            written.fetch_add(1, Relaxed);
        }
        assert_eq!(client.get_versioned(&key).await.unwrap().map(|it| it.version), version);
    };
    let crash = async {
        eventually("the writers are under way", || async { written.load(Relaxed) >= 64 }).await;
        ring.crash(0);
        assert!(written.load(Relaxed) < 32 * 40, "the node died too late to show anything");
    };
    tokio::join!(join_all((0..32).map(writer)), crash);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_of_many_keys_or_of_nearly_the_largest_size_is_applied_whole() {
    let ring = Ring::of(3).await;
    let (writer, reader) = (ring.client_of(0).await, ring.client_of(1).await);
    let many = if cfg!(debug_assertions) { 20_000 } else { 500_000 };
    for (prefix, keys, bytes) in [("many/", many, 8), ("large/", 4, 15 << 20)] {
        let (before, value) = (reader.snapshot().await.unwrap(), vec![7; bytes]);
        let batch = Batch::from_iter((0..keys).map(|n| (format!("{prefix}{n:06}"), &value)));
        writer.write_atomic(batch.check("guard", Condition::Absent)).await.unwrap();
        let count = async |scan: clewdb::Scan| scan.into_vec().await.unwrap().len();
        assert_eq!(count(before.scan(Range::prefix(prefix))).await, 0);
        assert_eq!(count(reader.scan(Range::prefix(prefix))).await, keys);
        let after = reader.snapshot().await.unwrap();
        assert_eq!(count(after.scan(Range::prefix(prefix))).await, keys);
    }
}
