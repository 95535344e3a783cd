//! Clients that write, delete, read and scan without pause, and record all that they see.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::Range;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, WriterId};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::harness::{TestCluster, TestNode, eventually};
use crate::testing::history::{ClientId, History, Totals};

const CLIENTS: usize = 4;
/// Half of the calls contend for this many keys. The others go to keys that each client moves on
/// from, so that what becomes of those is not covered up by later writes.
const HOT_KEYS: usize = 8;
/// All clocks are this machine's, so versions are out of order only within a millisecond.
const SKEW: Duration = Duration::from_millis(3);
/// Between calls, which keeps the history to a size that can be checked.
const PAUSE: Duration = Duration::from_millis(1);

struct Shared {
    cluster: Arc<TestCluster>,
    history: History,
    keys: Mutex<Vec<String>>,
    acknowledged: AtomicUsize,
    stop: CancellationToken,
}

pub struct Load {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl Load {
    pub fn start(cluster: &Arc<TestCluster>) -> Self {
        let shared = Arc::new(Shared {
            cluster: Arc::clone(cluster),
            history: History::default(),
            keys: Mutex::new((0..HOT_KEYS).map(|n| format!("hot/{n}")).collect()),
            acknowledged: AtomicUsize::new(0),
            stop: CancellationToken::new(),
        });
        let clients = (0..CLIENTS).map(|id| run(Arc::clone(&shared), ClientId(id))).collect();
        Self { shared, clients }
    }

    /// Waits until `count` more writes have been acknowledged.
    pub async fn progress(&self, count: usize) {
        let acknowledged = || self.shared.acknowledged.load(Relaxed);
        let target = acknowledged() + count;
        eventually("the clients made progress", || acknowledged() >= target).await;
    }

    /// Stops the clients, reads every key through every member, and checks the history.
    pub async fn check(self) -> Totals {
        let Shared { cluster, history, keys, stop, .. } = &*self.shared;
        stop.cancel();
        self.clients.join_all().await;
        let keys: Vec<_> = keys.lock().drain(..).map(Bytes::from).collect();
        for node in members(cluster) {
            let (began, options) = (history.now(), Options::default());
            let values = node.coordinator().get_many(keys.clone(), None, &options).await.unwrap();
            keys.iter().zip(values).for_each(|(key, value)| history.saw(key, value, began));
        }
        if let Err(violation) = history.check(SKEW) {
            panic!("{violation}");
        }
        history.totals()
    }
}

fn members(cluster: &TestCluster) -> Vec<Arc<TestNode>> {
    let mut nodes = cluster.running();
    nodes.retain(|node| node.cluster.membership().standing().is_ok());
    nodes
}

async fn run(shared: Arc<Shared>, client: ClientId) {
    let Shared { cluster, history, keys, acknowledged, stop } = &*shared;
    let (mut random, mut time) = (SmallRng::seed_from_u64(client.0 as u64), HybridTime::default());
    let mut own_key = String::new();
    for call in (0usize..).take_while(|_| !stop.is_cancelled()) {
        if call % 8 == 0 {
            own_key = format!("own/{}/{call}", client.0);
            keys.lock().push(own_key.clone());
        }
        let key = match random.random_range(0..2 * HOT_KEYS) {
            hot @ ..HOT_KEYS => format!("hot/{hot}"),
            _ => own_key.clone(),
        };
        let mut nodes = members(cluster);
        if nodes.is_empty() {
            tokio::time::sleep(PAUSE).await;
            continue;
        }
        let node = nodes.swap_remove(random.random_range(0..nodes.len()));
        drop(nodes);
        let mut options = Options { timeout: Duration::from_secs(1), ..Options::default() };
        match random.random_range(0..20) {
            0 => scan_hot_keys(&node, history, &options).await,
            1..8 => {
                let read = async { Ok(node.read(&key, &options).await?.map(Bytes::from)) };
                _ = history.read(&key, read).await;
            }
            kind => {
                let value = (kind >= 12).then(|| format!("{}/{call}", client.0));
                // The stamp is part of the call, or the history would date it too late.
                let write = async {
                    time = time.max(node.cluster.clock().latest()).tick(UnixMillis::now());
                    let stamp = Stamp { time, writer: WriterId(client.0 as u64) };
                    // Like the real client, it leaves the stamping to a lone node.
                    options.stamp = Some(stamp).filter(|_| !node.cluster.membership().is_lone());
                    node.write(&key, value.as_deref(), &options).await
                };
                let value = value.as_ref().map(String::as_bytes);
                let outcome = history.write(client, &key, value, write).await;
                acknowledged.fetch_add(usize::from(outcome.is_ok()), Relaxed);
                time = time.max(node.cluster.clock().latest());
            }
        }
        drop(node);
        tokio::time::sleep(PAUSE).await;
    }
}

async fn scan_hot_keys(node: &TestNode, history: &History, options: &Options) {
    let (began, range) = (history.now(), Range::prefix("hot/"));
    let Ok(page) = node.coordinator().scan_keys(range, false, 100, None, options).await else {
        return;
    };
    assert_eq!(page.resume, None);
    let mut found: HashMap<_, _> = page.entries.into_iter().map(|e| (e.key, e.value)).collect();
    for key in (0..HOT_KEYS).map(|n| Bytes::from(format!("hot/{n}"))) {
        history.saw(&key, found.remove(&key), began);
    }
}
