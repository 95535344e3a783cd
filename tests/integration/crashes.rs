//! Processes that are killed outright.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use clewdb::Database;

use crate::processes::{self, Outcome, program};
use crate::rings::eventually;

const WRITERS: usize = 16;

/// Writes until the first failure, and returns the keys that were acknowledged.
async fn write_until_failure(db: Database, prefix: String, total: Arc<AtomicUsize>) -> Vec<String> {
    let mut acknowledged = Vec::new();
    for key in (0..1_000_000).map(|n| format!("{prefix}:{n}")) {
        if db.put(&key, &key).await.is_err() {
            break;
        }
        acknowledged.push(key);
        total.fetch_add(1, Relaxed);
    }
    acknowledged
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_every_node_under_load_loses_no_acknowledged_write() {
    let (_root, mut servers) = processes::ring_of_three();
    let mut acknowledged = Vec::new();
    for round in 0..2 {
        let db = servers[round].client().await.with_timeout(Duration::from_secs(3));
        let total = Arc::new(AtomicUsize::new(0));
        let write = |n| write_until_failure(db.clone(), format!("{round}:{n}"), Arc::clone(&total));
        let writers: Vec<_> = (0..WRITERS).map(write).map(tokio::spawn).collect();
        eventually("there is load", || async { total.load(Relaxed) > 1000 }).await;
        servers.iter_mut().for_each(processes::Server::kill);
        for writer in writers {
            acknowledged.extend(writer.await.unwrap());
        }

        servers.iter_mut().for_each(processes::Server::restart);
        let values = servers[2].client().await.get_many(&acknowledged).await.unwrap();
        for (key, value) in acknowledged.iter().zip(values) {
            assert_eq!(value.as_deref(), Some(key.as_bytes()), "{key} was acknowledged");
        }
    }
}

#[test]
fn the_demo_passes_its_own_checks_and_cleans_up() {
    let scratch = tempfile::tempdir().unwrap();
    let story = Outcome::of(program().arg("demo").env("TMPDIR", scratch.path())).succeeds();
    assert!(story.contains("Every check passed."), "{story}");
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
