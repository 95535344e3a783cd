//! Writes of many records whose callers leave, run out of time, or lose their node.

use std::time::Duration;

use clewdb::{Collection, Document, ErrorKind, Filter, Patch, Schema, Selector};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};

use crate::http;
use crate::processes::PATIENCE;
use crate::rig::Rig;

/// Enough that a change of them all takes more than a second.
const POINTS: u64 = if cfg!(debug_assertions) { 60_000 } else { 200_000 };
const DELETE_ALL: &[u8] = br#"{"filter":{"must":[{"key":"n","range":{"gte":0}}]}}"#;

async fn fill(rig: &Rig, name: &str) -> Collection {
    let points = rig.nodes[0].client().await.create_collection(name, Schema::new()).await.unwrap();
    for start in (0..POINTS).step_by(10_000) {
        points
            .upsert((start..start + 10_000).map(|id| Document::new(id).field("n", id)))
            .await
            .unwrap();
    }
    points
}

/// Waits until the point with this id is as `is_done` wants it.
async fn reaches(points: &Collection, id: u64, is_done: impl Fn(Option<Document>) -> bool) {
    let deadline = Instant::now() + 2 * PATIENCE;
    while !is_done(points.get(id).await.unwrap()) {
        assert!(Instant::now() < deadline, "{:?} points are left", points.count().await);
        sleep(Duration::from_millis(2)).await;
    }
}

async fn empties(points: &Collection) {
    reaches(points, POINTS - 1, |last| last.is_none()).await;
    assert_eq!(points.count().await, Ok(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_by_filter_runs_to_its_end_when_its_caller_hangs_up() {
    let rig = Rig::start(3, &[]).await;
    let points = fill(&rig, "c").await;
    let request = "POST /collections/c/points/delete?wait=false";
    let mut stream = http::open(&rig.nodes[0], request, DELETE_ALL.len()).await;
    stream.write_all(DELETE_ALL).await.unwrap();
    reaches(&points, 0, |first| first.is_none()).await;
    drop(stream);
    assert!(points.get(POINTS - 1).await.unwrap().is_some(), "it was over too soon to tell");
    empties(&points).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_by_filter_runs_to_its_end_past_its_timeout() {
    let rig = Rig::start(3, &[]).await;
    let points = fill(&rig, "c").await;
    let hurried =
        rig.nodes[0].client().await.with_timeout(Duration::from_millis(200)).collection("c");
    let (all, patch) = (Selector::Matching(Filter::default()), Patch::new().set("seen", true));
    let late = hurried.update_many(all, patch).await.unwrap_err();
    assert_eq!(late.kind(), ErrorKind::OutcomeUnknown, "{late}");
    drop(hurried);
    reaches(&points, POINTS - 1, |last| last.is_some_and(|it| it.payload.contains_key("seen")))
        .await;
    assert_eq!(points.count_where(Filter::equals("seen", true)).await, Ok(POINTS));

    let (status, reply) =
        http::call(&rig.nodes[0], "POST /collections/c/points/delete?timeout=1", DELETE_ALL).await;
    assert!(status == 200 || status == 504 && reply.contains("safe to repeat"), "{reply}");
    empties(&points).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_that_a_crash_cuts_short_says_so_and_can_be_repeated() {
    let mut rig = Rig::start(1, &[]).await;
    let points = fill(&rig, "c").await;
    let crash = async {
        reaches(&points, 0, |first| first.is_none()).await;
        rig.nodes[0].kill();
        rig.nodes[0].restart();
    };
    let (cut_short, ()) = tokio::join!(points.delete_where(Filter::default()), crash);
    assert_eq!(cut_short.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert!((1..POINTS).contains(&points.count().await.unwrap()));
    points.delete_where(Filter::default()).await.unwrap();
    assert_eq!(points.count().await, Ok(0));
}
