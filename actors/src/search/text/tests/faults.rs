use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Document, ErrorKind};
use rand::RngExt;

use super::harness::{ACTOR, COLLECTION, Rig, deadline, plain, start, until};
use crate::search::record;
use crate::search::text::layout::Page;
use crate::search::text::merge::{Merge, Pace};
use crate::search::text::{ingest, job};
use crate::storage::{Keyspace, Write};
use crate::supervision::Fault;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_the_actor_during_an_import_loses_nothing_and_searches_go_on() {
    let mut rig = Rig::new(1, plain("body")).await;
    let restarts = |rig: &Rig| rig.tree.status().iter().map(|actor| actor.restarts).sum::<u64>();
    for round in 0..30 {
        rig.churn(150, 2000).await;
        if round % 3 > 0 {
            rig.check(rig.model.len() % 3);
            _ = rig.tree.inject(ACTOR, if round % 2 == 0 { Fault::Kill } else { Fault::Panic });
        } else {
            rig.absorbed().await;
        }
        rig.check(2);
    }
    rig.absorbed().await;
    assert!(restarts(&rig) >= 9);
    rig.tidy().await;
    rig.check(10);
    rig.finish().await;
}

#[tokio::test]
async fn a_restart_reads_again_only_the_documents_that_changed() {
    let mut rig = Rig::new(2, plain("body")).await;
    for _ in 0..10 {
        rig.churn(600, 2500).await;
    }
    rig.tidy().await;
    rig.reload().await;
    assert_eq!(rig.text.unindexed(), 0);

    rig.stop().await;
    rig.churn(40, 2500).await;
    rig.storage.compact(deadline()).await.unwrap();
    rig.reload().await;
    assert!(rig.text.unindexed() <= 40 && rig.index().unbuilt.is_none());
    rig.check(10);

    rig.stop().await;
    rig.churn(4000, 2500).await;
    rig.reload().await;
    rig.check(5);
    rig.absorbed().await;
    rig.check(5);
    rig.finish().await;
}

#[tokio::test]
async fn segments_that_a_crash_left_behind_count_no_document_twice() {
    let mut rig = Rig::new(3, plain("body")).await;
    let mut ever = Vec::new();
    for _ in 0..8 {
        rig.churn(200, 700).await;
        rig.absorbed().await;
        ever.extend(rig.postings());
    }
    rig.tidy().await;
    rig.stop().await;
    ever.retain(|_| rig.random.random_bool(0.95));
    rig.write(ever.into_iter().map(|it| Write::local(Keyspace::Postings, it.0, it.1)).collect())
        .await;
    rig.reload().await;
    rig.check(20);
    rig.tidy().await;
    rig.check(5);
    rig.finish().await;
}

#[tokio::test]
async fn a_damaged_segment_changes_no_answer_and_is_rebuilt() {
    let mut rig = Rig::new(4, plain("body")).await;
    rig.churn(1500, 1000).await;
    for page in [Page::Head, Page::DocTable(0), Page::Terms(0)] {
        for is_lost in [false, true] {
            rig.absorbed().await;
            rig.stop().await;
            let (expected, segment) =
                (rig.search("", "w1 w10", 50), rig.index().parts.remove(0).segment);
            let key = segment.name.key(page);
            let mut value = rig.postings()[&key].to_vec();
            let at = rig.random.random_range(0..value.len());
            value[at] ^= 0x40;
            let garbled = Write::local(Keyspace::Postings, key.clone(), value);
            rig.write(vec![if is_lost { Write::erase(Keyspace::Postings, key) } else { garbled }])
                .await;

            rig.reload().await;
            assert_eq!(rig.search("", "w1 w10", 50), expected);
            until("it is replaced", || rig.index().position(&segment).is_none()).await;
            rig.absorbed().await;
            assert_eq!(rig.search("", "w1 w10", 50), expected);
        }
    }
    rig.tidy().await;
    rig.check(5);
    rig.finish().await;
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name() {
    let mut rig = Rig::new(5, plain("body")).await;
    rig.churn(10, 10).await;
    rig.absorbed().await;
    rig.stop().await;
    let (key, value) = rig.postings().pop_first().unwrap();
    rig.write(vec![Write::local(Keyspace::Postings, key, [&[2], &value[1..]].concat())]).await;
    let error = start(&rig.tree, &rig.storage, &rig.specs).await.err().unwrap();
    assert!(error.kind() == ErrorKind::Unsupported && error.message().contains("format 2"));
}

#[tokio::test]
async fn an_unreadable_document_is_set_aside_and_holds_up_no_other() {
    let mut rig = Rig::new(6, plain("body")).await;
    let (key, value) = (record::key(COLLECTION, &5000.into()), Bytes::from_static(b"\x01\0\0{"));
    rig.write(vec![Write::local(Keyspace::Documents, key, value)]).await;
    rig.churn(100, 100).await;
    until("the rest is indexed", || rig.text.unindexed() == 0 && rig.trouble().is_some()).await;
    assert_eq!(rig.text.aside().documents, 1);
    rig.text.stats("", "w1", &PartitionSet::ALL).unwrap();

    rig.put([Document::new(5000).field("body", "w1")]).await;
    rig.check(3);
    until("the trouble clears", || rig.text.unindexed() == 0 && rig.trouble().is_none()).await;
    rig.finish().await;
}

#[tokio::test]
async fn a_merge_and_an_ingest_job_that_overlap_agree_whichever_ends_first() {
    let mut rig = Rig::new(7, plain("body")).await;
    rig.stop().await;
    let mut overlaps = 0;
    for round in 0..12 {
        rig.churn(150, 300).await;
        let (mut index, shared) = (rig.index(), Arc::clone(&rig.text.shared));
        let (view, plan) = (shared.view.load_full(), Merge::plan(&index, Pace::Quiet));
        let jobs = job::run(&rig.storage, move |sink| {
            let snapshot = shared.storage.snapshot();
            let merged =
                plan.as_ref().map(|it| it.write(COLLECTION, &snapshot, sink)).transpose()?;
            Ok((plan.zip(merged), ingest::absorb(&shared, &view, sink)?))
        });
        let (mut merge, mut ingest) = jobs.await.map_err(|failure| failure.cause).unwrap();
        overlaps += usize::from(merge.is_some());
        for is_merges_turn in [round % 2 == 0, round % 2 == 1] {
            if !is_merges_turn {
                ingest.updates.remove(0).apply(&mut index);
            } else if let Some((merge, part)) = merge.take() {
                merge.apply(part, &mut index);
            }
            index.prune();
        }
        rig.text.shared.view.store(Arc::new([(String::new(), index)].into()));
        rig.text.shared.backlog.absorbed(&ingest.claim.unwrap());
        assert_eq!(rig.text.unindexed(), 0);
        rig.check(4);
    }
    assert_eq!(overlaps, 10);
    rig.finish().await;
}
