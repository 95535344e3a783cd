use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::{DocId, Document, ErrorKind};
use rand::RngExt;

use super::harness::{Rig, plain};
use crate::search::Candidate;
use crate::search::text::TextStats;

#[tokio::test]
async fn pruned_bm25_equals_exhaustive_evaluation_under_churn() {
    for (seed, ids) in [(1, 12), (2, 400), (3, 6000)] {
        let mut rig = Rig::new(seed, plain("body")).await;
        rig.churn(2 * ids as usize, ids).await;
        for _ in 0..14 {
            let count = rig.random.random_range(1..=ids as usize / 6);
            rig.churn(count, ids).await;
            rig.check(2);
            match rig.random.random_range(0..5) {
                0 => rig.reload().await,
                1 => {}
                _ => rig.absorbed().await,
            }
            rig.check(4);
        }
        rig.finish().await;
    }
}

#[tokio::test]
async fn a_score_is_the_same_in_the_backlog_and_in_any_segment() {
    let mut rig = Rig::new(4, plain("body")).await;
    rig.churn(800, 600).await;
    rig.absorbed().await;
    rig.stop().await;
    rig.churn(400, 600).await;
    let search = |rig: &Rig| rig.search("", "w1 w2 w5 w40 w99", 100);
    let waiting = search(&rig);
    assert!(waiting.len() == 100 && rig.text.unindexed() > 200);
    rig.check(10);
    rig.reload().await;
    rig.absorbed().await;
    assert_eq!(search(&rig), waiting);
    rig.tidy().await;
    assert_eq!((rig.index().parts.len(), search(&rig)), (1, waiting));
    rig.finish().await;
}

#[tokio::test]
async fn five_shares_of_a_corpus_rank_as_the_whole_does() {
    let mut whole = Rig::new(5, plain("body")).await;
    whole.churn(1500, 1000).await;
    let mut nodes = Vec::new();
    for node in 0..5 {
        // Each holds three fifths, and answers for one.
        let mut rig = Rig::new(0, plain("body")).await;
        let held = whole.model.iter().filter(|(id, _)| (id.partition().index() + node) % 5 < 3);
        rig.put(held.map(|(_, (_, document))| document.clone())).await;
        let share: PartitionSet =
            PartitionId::all().filter(|it| (it.index() + node) % 5 == 0).collect();
        nodes.push((rig, share));
    }
    nodes[0].0.absorbed().await;
    let scores =
        |hits: Vec<Candidate>| Vec::from_iter(hits.into_iter().map(|it| (it.id, it.score)));
    for _ in 0..20 {
        let (text, mut stats, mut hits) = (whole.words(5), TextStats::default(), Vec::new());
        for (rig, share) in &nodes {
            stats.merge(&rig.text.stats("", &text, share).unwrap());
        }
        for (rig, share) in &nodes {
            hits.extend(rig.text.rank("", &text, 20, share, Some(&stats), None).unwrap());
        }
        hits.sort_by(Candidate::order);
        hits.truncate(20);
        assert_eq!(scores(hits), scores(whole.search("", &text, 20)), "{text}");
    }
}

#[tokio::test]
async fn a_filter_that_only_the_worst_matches_pass_still_fills_the_list() {
    let mut rig = Rig::new(0, plain("body")).await;
    let body = |n: u64| if n % 400 == 7 { "fox and some more words" } else { "fox fox" };
    rig.put((0..20_000).map(|n| Document::new(n).field("body", body(n)))).await;
    rig.absorbed().await;
    let allows = &mut |id: &[u8]| {
        Ok(matches!(DocId::from_bytes(id), Some(DocId::Number(n)) if n % 400 == 7))
    };
    let hits = rig.text.rank("", "fox", 10, &PartitionSet::ALL, None, Some(allows)).unwrap();
    assert!(hits.into_iter().map(|hit| hit.id).eq((0..10).map(|n| DocId::from(n * 400 + 7))));
    rig.finish().await;
}

#[tokio::test]
async fn statistics_from_stale_replicas_give_positive_scores() {
    let mut rig = Rig::new(0, plain("body")).await;
    rig.put([Document::new(1).field("body", "red fox")]).await;
    rig.absorbed().await;
    for (documents, length, with) in
        [(0, 0, 0), (1, 0, u64::MAX), (u64::MAX, 1, 0), (1, u64::MAX, 2)]
    {
        let stats = TextStats { documents, length, frequencies: [("fox".into(), with)].into() };
        let hits = rig.text.rank("", "fox", 1, &PartitionSet::ALL, Some(&stats), None).unwrap();
        assert!(hits[0].score.is_finite() && hits[0].score > 0.0, "{stats:?}");
    }
    rig.finish().await;
}

#[tokio::test]
async fn indexes_are_added_replaced_and_dropped_on_a_collection_with_data() {
    let mut rig = Rig::new(6, plain("body")).await;
    rig.churn(2500, 2000).await;
    for field in ["title", "body", "title"] {
        rig.specs.insert("other".into(), plain(field));
        rig.text.alter(&rig.specs).await.unwrap();
        rig.check(3);
        rig.churn(100, 2000).await;
        rig.check(3);
    }
    rig.absorbed().await;
    rig.check(5);

    rig.specs.remove("other");
    rig.text.alter(&rig.specs).await.unwrap();
    let error = rig.text.stats("other", "w1", &PartitionSet::ALL).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert!(error.message().contains("use the default text index"), "{error}");
    rig.tidy().await;
    rig.check(5);
    rig.finish().await;
}

#[tokio::test]
async fn updates_and_deletes_give_their_space_back() {
    let mut rig = Rig::new(7, plain("body")).await;
    let bytes = |rig: &Rig| rig.postings().values().map(|value| value.len()).sum::<usize>();
    rig.churn(3000, 1000).await;
    rig.tidy().await;
    let first = bytes(&rig);
    for _ in 0..20 {
        rig.churn(300, 1000).await;
        rig.absorbed().await;
    }
    rig.tidy().await;
    assert!(bytes(&rig) < first * 3 / 2, "{} bytes after {first}", bytes(&rig));
    rig.change(rig.model.keys().map(|id| (id.clone(), None)).collect()).await;
    rig.tidy().await;
    assert_eq!(bytes(&rig), 0);
    rig.finish().await;
}
