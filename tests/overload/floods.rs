//! Clients that send far more than a node can take, or ask for far more than they read.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clewdb::{Client, ErrorKind};
use futures_util::future::join_all;

use crate::http::{self, OVERLOADED};
use crate::processes::PATIENCE;
use crate::rig::{MIB, Rig, SMALL, noise};

/// Several rounds of gossip, and longer than a suspicion takes to form.
const SPELL: Duration = Duration::from_secs(4);
/// What a node's bounded queues can hold. Each load sends or asks for 1 GiB at once.
const MOST_MIB: usize = 384;

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_writes_over_quic_is_refused_or_waits() {
    let rig = Rig::start(3, &SMALL).await;
    let clients = join_all((0..32).map(|_| rig.nodes[0].client())).await;
    let (value, stored) = (noise(MIB), AtomicUsize::new(0));
    let writer = async |number: usize| {
        let db = clients[number % clients.len()].with_timeout(PATIENCE);
        loop {
            // The client waits and repeats for as long as it hears `Overloaded`.
            db.put(number.to_string(), &value).await.unwrap();
            stored.fetch_add(1, Relaxed);
        }
    };
    let flood = async {
        let started = Instant::now();
        let enough = async {
            while started.elapsed() < SPELL || stored.load(Relaxed) < clients.len() {
                assert!(started.elapsed() < PATIENCE, "the node made no progress");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            _ = join_all((0..1024).map(writer)) => {}
            () = enough => println!("the flood lasted {:.1?}", started.elapsed()),
        }
        join_all(clients.iter().cloned().map(Client::close)).await;
    };
    rig.bears("writes over QUIC", MOST_MIB, flood).await;
    let (stored, refused) = (stored.into_inner(), rig.refusals().await);
    println!("{stored} were stored and {refused} refused");
    assert!(refused > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_writes_over_http_is_refused_or_waits() {
    let rig = Rig::start(3, &SMALL).await;
    let (node, value) = (&rig.nodes[0], noise(4 * MIB));
    let put = async |key| http::call(node, &format!("PUT /kv/{key}"), &value).await.0;
    let statuses = rig.bears("writes over HTTP", MOST_MIB, join_all((0..256).map(put))).await;
    let count = |wanted| statuses.iter().filter(|&&status| status == wanted).count();
    println!("{} were stored and {} refused", count(204), count(OVERLOADED));
    assert!(count(204) > 0 && count(204) + count(OVERLOADED) == statuses.len(), "{statuses:?}");
    for (key, status) in statuses.into_iter().enumerate().filter(|(_, status)| *status != 204) {
        assert_eq!((status, http::call(node, &format!("GET /kv/{key}"), b"").await.0), (429, 404));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_that_are_read_slowly_over_quic_hold_little_memory() {
    let rig = Rig::start(3, &SMALL).await;
    rig.nodes[0].client().await.put("large", noise(4 * MIB)).await.unwrap();
    let (addr, token) = (rig.nodes[0].addr.clone(), rig.nodes[0].token.clone());
    // The client has a runtime of its own, which runs for a moment in every quarter of a second.
    let reader = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let db = runtime.block_on(Client::connect(addr, token)).unwrap().with_timeout(PATIENCE);
        let get = async |db: clewdb::Database| db.get("large").await.map(drop);
        let gets = Vec::from_iter((0..256).map(|_| runtime.spawn(get(db.clone()))));
        let started = Instant::now();
        while started.elapsed() < SPELL {
            runtime.block_on(async { tokio::time::sleep(Duration::from_millis(10)).await });
            std::thread::sleep(Duration::from_millis(240));
        }
        runtime.block_on(join_all(gets.into_iter().filter(|get| get.is_finished())))
    });
    let ended = rig.bears("slow readers over QUIC", MOST_MIB, reader).await.unwrap();
    let refused = rig.refusals().await;
    println!("{} were answered and {refused} refused", ended.len());
    assert!(refused > 0);
    for error in ended.into_iter().filter_map(|get| get.unwrap().err()) {
        assert_eq!(error.kind(), ErrorKind::Overloaded, "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_that_are_not_read_over_http_hold_little_memory() {
    let rig = Rig::start(3, &SMALL).await;
    let node = &rig.nodes[0];
    // More than the sockets' own buffers take.
    assert_eq!(http::call(node, "PUT /kv/large?consistency=all", &noise(8 * MIB)).await.0, 204);
    let reader = async |_| {
        let mut stream = http::open(node, "GET /kv/large", 0).await;
        (http::status(&mut stream).await, stream)
    };
    let load = async {
        let stalled = join_all((0..128).map(reader)).await;
        assert_eq!(http::call(node, "PUT /kv/small", b"served meanwhile").await.0, 204);
        Vec::from_iter(stalled.into_iter().map(|(status, _)| status))
    };
    let statuses = rig.bears("slow readers over HTTP", MOST_MIB, load).await;
    let count = |wanted| statuses.iter().filter(|&&status| status == wanted).count();
    println!("{} were answered and {} refused", count(200), count(OVERLOADED));
    assert!(count(200) > 0 && count(OVERLOADED) > 0, "{statuses:?}");
    assert_eq!(count(200) + count(OVERLOADED), statuses.len(), "{statuses:?}");
}
