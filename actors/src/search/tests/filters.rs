//! Filters and partitions, with and without payload indexes.

use clewdb_protocol::Metric::L2;
use clewdb_protocol::Quantization::Sq8;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::{DocId, Document, FieldKind, Filter, Schema, Target, VectorSpec};

use super::rig::*;
use crate::search::RankRequest;

#[tokio::test]
async fn fifty_far_matches_among_100_000_give_the_right_ten() {
    let schema = Schema::new().named_vector("", VectorSpec::new(2, L2).graph(4, 4)).text("text");
    let mut rig = Rig::new(schema.clone()).await;
    // The rare ones are far from the origin, and say the word less prominently than all others.
    let document = |id: u64| match (id / 2000, id % 2000) {
        (rare, 0) => Document::new(id)
            .vector([1e4 + rare as f32, 0.0])
            .field("text", format!("thread{}", " maze".repeat(rare as usize + 1)))
            .field("rare", true),
        (x, y) => Document::new(id).vector([x as f32, y as f32]).field("text", "thread"),
    };
    rig.put((0..100_000).map(document)).await;
    let filter = Filter::equals("rare", true);
    let text = Target::Text { index: String::new(), text: "thread".into() };
    for schema in [schema.clone(), schema.index("rare", FieldKind::Bool)] {
        rig.alter(schema).await;
        rig.settle().await;
        for target in [&near(&[0.0, 0.0]), &text] {
            let hits = rig.local().rank(&RankRequest { filter: Some(&filter), ..top_ten(target) });
            assert_eq!(numbers(&hits.unwrap()), Vec::from_iter((0..20_000).step_by(2000)));
        }
    }
}

#[tokio::test]
async fn recall_holds_at_every_selectivity_with_and_without_an_index() {
    let (mut rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let with_x = |it: Document| it.clone().field("x", it.vectors[""][0]);
    rig.put(cloud.documents(0..4000).into_iter().map(with_x)).await;
    let mut queries = cloud.points(80);
    queries.retain(|query| query[0] < -0.8);
    let indexed = schema(16, L2, Sq8).index("row", FieldKind::Integer).index("x", FieldKind::Float);
    for schema in [schema(16, L2, Sq8), indexed] {
        rig.alter(schema).await;
        rig.settle().await;
        let rows = [3600, 2000, 200, 20, 2].map(|rows| Filter::range("row", ..rows));
        for filter in rows.into_iter().chain([Filter::range("x", 0.0..)]) {
            let recall = rig.recall(&queries, Some(&filter));
            assert!(recall >= 0.97, "{filter:?}: {recall}");
        }
        let (nothing, tenth) = (Filter::equals("row", -1), Filter::range("row", ..400));
        assert_eq!(rig.nearest(&queries[0], Some(&nothing)), []);
        let target = near(&queries[0]);
        let narrow = RankRequest { ef: Some(1), filter: Some(&tenth), ..top_ten(&target) };
        assert_eq!(rig.local().rank(&narrow).unwrap().len(), 10);
    }
}

#[tokio::test]
async fn counts_pages_and_hits_keep_to_the_filter_and_the_partitions() {
    let schema = schema(16, L2, Sq8).index("row", FieldKind::Integer);
    let (rig, mut cloud) = (Rig::new(schema).await, Cloud::new(16));
    let with_parity = |it: Document| {
        it.clone().field("even", it.payload["row"].as_u64().unwrap().is_multiple_of(2))
    };
    rig.put(cloud.documents(0..3000).into_iter().map(with_parity)).await;
    rig.settle().await;
    let (few, even) = (Filter::range("row", ..300), Filter::equals("even", true));
    type Model = fn(u64) -> bool;
    let filters: [(_, Model); 5] = [
        (None, |_| true),
        (Some(few.clone()), |id| id < 300),
        (Some(even.clone()), |id| id % 2 == 0),
        (Some(few.and(even)), |id| id < 300 && id % 2 == 0),
        (Some(Filter::has_id([5, 6, 7, 3001])), |id| [5, 6, 7, 3001].contains(&id)),
    ];
    let half: PartitionSet = PartitionId::all().step_by(2).collect();
    let (local, target) = (rig.local(), near(&cloud.point()));

    // With the indexer held, these changes are in the backlog for the first round.
    let held = local.index.pause();
    rig.delete((0..3000).step_by(7)).await;
    rig.put(cloud.documents([3001, 3002, 8, 9]).into_iter().map(with_parity)).await;
    let exists = |id: &u64| *id > 3000 || *id < 3000 && !id.is_multiple_of(7);
    for held in [Some(held), None] {
        for (partitions, (filter, matches)) in [&PartitionSet::ALL, &half]
            .into_iter()
            .flat_map(|set| filters.iter().map(move |f| (set, f)))
        {
            let ids = (0..3003).filter(exists).filter(|&id| matches(id)).map(DocId::from);
            let expected: Vec<_> = ids.filter(|id| partitions.contains(id.partition())).collect();
            let filter = filter.as_ref();
            assert_eq!(local.count(filter, partitions), Ok(expected.len() as u64));
            for (start, limit) in [(0, 5000), (expected.len() / 2, 20), (0, 0)] {
                let page = local.matching(filter, partitions, expected.get(start), limit).unwrap();
                assert!(page.iter().map(|(id, _)| id).eq(expected[start..].iter().take(limit)));
            }
            let request = RankRequest { filter, partitions, ..top_ten(&target) };
            let exact = local.rank(&RankRequest { exact: true, ..request }).unwrap();
            assert_eq!(exact.len(), expected.len().min(10));
            assert!(exact.iter().all(|hit| expected.contains(&hit.id)));
            assert_eq!(local.rank(&request).unwrap(), exact);
        }
        drop(held);
        rig.settle().await;
    }
}
