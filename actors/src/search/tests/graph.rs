//! Recall and memory under each metric, each kind of code, and churn.

use std::collections::BTreeMap;

use clewdb_protocol::Metric::{Cosine, Dot, L2};
use clewdb_protocol::Quantization::{self, Pq, Sq8};
use clewdb_protocol::{Document, ErrorKind, Schema, Target, VectorSpec};
use futures_util::future::join_all;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::rig::*;
use crate::search::{DocumentRef, RankRequest, record};

#[tokio::test]
async fn every_metric_and_kind_of_code_finds_the_nearest() {
    let none = Quantization::None;
    let kinds =
        [(L2, none, 256), (Dot, none, 256), (Cosine, Sq8, 80), (Dot, Sq8, 80), (Dot, Pq, 8)];
    for (metric, quantization, code_bytes) in kinds {
        let (rig, mut cloud) = (Rig::new(schema(64, metric, quantization)).await, Cloud::new(64));
        rig.put(cloud.documents(0..2100)).await;
        rig.settle().await;
        assert_eq!(rig.vector().codes.codec.code_bytes(), code_bytes);
        let recall = rig.recall(&cloud.points(30), None);
        assert!(recall >= 0.97, "{metric} {quantization}: {recall}");
        rig.stop().await;
    }
}

#[tokio::test]
async fn a_write_is_found_at_once_with_the_score_that_the_scorer_gives() {
    let (rig, mut cloud) = (Rig::new(schema(9, Cosine, Sq8)).await, Cloud::new(9));
    assert_eq!(rig.nearest(&cloud.point(), None), []);
    for round in 0..8 {
        let documents = cloud.documents(round * 100..round * 100 + 300);
        rig.put(documents.clone()).await;
        assert_eq!(rig.count(None), round * 100 + 300);
        for document in documents.iter().step_by(50) {
            let (query, value) = (&document.vectors[""], record::encode(document));
            let best = rig.nearest(query, None).remove(0);
            let scorer = rig.local().scorer(&near(query), None).unwrap();
            let score = scorer.score(&DocumentRef::parse(&value).unwrap()).unwrap();
            assert_eq!((&best.id, Some(best.score)), (&document.id, score));
        }
    }
}

#[tokio::test]
async fn survivors_of_churn_find_themselves_and_memory_does_not_grow() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let (mut live, mut next, mut heaps) = (BTreeMap::new(), 0, Vec::new());
    for round in 0..5 {
        let new = cloud.documents(next..next + 4000 - live.len() as u64);
        next += new.len() as u64;
        live.extend(new.iter().map(|it| (it.payload["row"].as_u64().unwrap(), it.clone())));
        rig.put(new).await;
        rig.settle().await;

        let mut ids: Vec<u64> = live.keys().copied().collect();
        ids.shuffle(&mut cloud.rng);
        let (deleted, updated) = (&ids[..2000], &ids[2000..2667]);
        rig.delete(deleted.to_vec()).await;
        deleted.iter().for_each(|id| _ = live.remove(id));
        let updates = cloud.documents(updated.to_vec());
        live.extend(updated.iter().copied().zip(updates.clone()));
        rig.put(updates).await;
        rig.settle().await;

        for document in live.values() {
            let target = near(&document.vectors[""]);
            let found = rig.local().rank(&RankRequest { k: 1, ..top_ten(&target) }).unwrap();
            assert_eq!(found[0].id, document.id, "round {round}");
        }
        let recall = rig.recall(&cloud.points(30), None);
        assert!(recall >= 0.97, "round {round}: {recall}");
        heaps.push(rig.heap_bytes());
    }
    // Without reuse, each round would add more than half of the first.
    assert!(heaps[4] < heaps[0] * 5 / 4, "{heaps:?}");
    rig.stop().await;
}

#[tokio::test]
async fn the_few_that_survive_a_purge_stay_reachable() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    rig.put(cloud.documents(0..6000)).await;
    rig.settle().await;
    rig.delete((0..6000).filter(|id| id % 10 != 0)).await;
    rig.settle().await;
    assert!(rig.recall(&cloud.points(30), None) >= 0.97);

    rig.delete((0..6000).step_by(10)).await;
    rig.settle().await;
    assert_eq!((rig.count(None), rig.nearest(&cloud.point(), None)), (0, vec![]));
    rig.put(cloud.documents(0..700)).await;
    rig.settle().await;
    assert!(rig.recall(&cloud.points(30), None) >= 0.97);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_index_agrees_with_a_record_that_many_tasks_update() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    rig.put(cloud.documents(1..1000)).await;
    let far = |number: u32| Document::new(0).vector([100.0 + number as f32; 16]);
    rig.put([far(0)]).await;
    let rig = std::sync::Arc::new(rig);
    let task = |task: u32| {
        let rig = std::sync::Arc::clone(&rig);
        tokio::spawn(async move {
            for turn in 0..25 {
                rig.put([far(task * 25 + turn)]).await;
                assert_eq!(rig.count(None), 1000);
            }
        })
    };
    join_all((0..16).map(task)).await.into_iter().for_each(Result::unwrap);
    rig.settle().await;
    let best = rig.exact(&[600.0; 16], None).remove(0);
    assert_eq!((&best.id, rig.vector().live_nodes), (&0.into(), 1000));
    assert_eq!(rig.nearest(&[600.0; 16], None)[0], best);

    let (vector, local) = (rig.vector(), rig.local());
    let number = local.index.directory.read().number(&local.index.view.load(), &best.id.to_bytes());
    let code = vector.codes.get(vector.node(number.unwrap()).unwrap());
    let stored = 600.0 + best.score / 4.0;
    assert!(vector.codes.codec.decode(code).iter().all(|number| (number - stored).abs() < 0.1));
}

#[tokio::test]
async fn identical_and_nearly_identical_vectors_cost_other_queries_no_recall() {
    let (rig, mut cloud) = (Rig::new(schema(16, Cosine, Sq8)).await, Cloud::new(16));
    let (same, similar, mut documents) = (cloud.point(), cloud.point(), cloud.documents(0..2000));
    let multiple = |id: u64| similar.iter().map(|number| number * id as f32).collect::<Vec<_>>();
    documents.extend((2000..3000).map(|id| Document::new(id).vector(same.clone())));
    documents.extend((3000..4000).map(|id| Document::new(id).vector(multiple(id))));
    documents.shuffle(&mut cloud.rng);
    rig.put(documents).await;
    rig.settle().await;
    assert_eq!(rig.vector().live_nodes, 3001);
    let recall = rig.recall(&cloud.points(100), None);
    assert!(recall >= 0.97, "{recall}");
    assert_eq!(numbers(&rig.nearest(&same, None)), Vec::from_iter(2000..2010));

    rig.delete((2000..3000).filter(|id| id % 100 != 50)).await;
    rig.settle().await;
    assert_eq!(numbers(&rig.nearest(&same, None)), Vec::from_iter((2050..3000).step_by(100)));
}

#[tokio::test]
async fn a_change_of_payload_alone_leaves_the_graph_as_it_is() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let documents = cloud.documents(0..600);
    rig.put(documents.clone()).await;
    rig.settle().await;
    let shape = || {
        let vector = rig.vector();
        let links = |number| vector.graph.links(vector.node(number).unwrap(), 0).collect();
        (1..=600).map(links).collect::<Vec<Vec<_>>>()
    };
    let before = shape();
    rig.put(documents.into_iter().map(|document| document.field("seen", true))).await;
    rig.settle().await;
    assert_eq!(shape(), before);
    assert_eq!(rig.recall(&cloud.points(3), None), 1.0);
}

#[tokio::test]
async fn recall_holds_when_the_range_of_the_data_drifts() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let offset = cloud.point();
    for (era, (scale, shift)) in (0..).zip([(0.001, 0.0), (1.0, 0.0), (1.0, 300.0), (1e4, 0.0)]) {
        let mut points = cloud.points(820);
        for (number, offset) in points.iter_mut().flat_map(|point| point.iter_mut().zip(&offset)) {
            *number = *number * scale + offset * shift;
        }
        let queries = points.split_off(800);
        rig.put((era * 800..).zip(points).map(|(id, point)| Document::new(id).vector(point))).await;
        rig.settle().await;
        let recall = rig.recall(&queries, None);
        assert!(recall >= 0.95, "scale {scale}, shift {shift}: {recall}");
    }
}

#[tokio::test]
async fn nodes_around_a_clump_find_each_other() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    // The offset leaves the codes too coarse to steer a walk within the clump.
    let offset = cloud.point();
    let shifted = |point: Vec<f32>| point.iter().zip(&offset).map(|(x, by)| x + by * 1e3).collect();
    let clump: Vec<Vec<f32>> = cloud.points(1000).into_iter().map(shifted).collect();
    rig.put([Document::new(0).vector([0.0; 16])]).await;
    rig.settle().await;
    rig.put((1..).zip(clump).map(|(id, point)| Document::new(id).vector(point))).await;

    let (mut around, mut checked) = (Vec::<Vec<f32>>::new(), 0);
    for id in 1001..1041 {
        let point: Vec<f32> = cloud.point().iter().map(|x| x * 1e6).collect();
        rig.put([Document::new(id).vector(point.clone())]).await;
        rig.settle().await;
        let squared = |to: &[f32]| point.iter().zip(to).map(|(a, b)| (a - b).powi(2)).sum::<f32>();
        if around.iter().any(|other| squared(other) < 0.9 * squared(&[0.0; 16])) {
            let vector = rig.vector();
            let mut links = vector.graph.links(vector.node(id as u32 + 1).unwrap(), 0);
            assert!(links.any(|to| vector.documents(to).all(|number| number > 1001)), "{id}");
            checked += 1;
        }
        around.push(point);
    }
    assert!(checked > 20, "{checked}");
}

#[tokio::test]
async fn numbers_too_large_for_the_codes_still_give_the_right_hits() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let mut huge = || cloud.point().into_iter().map(|number| number * 1e30).collect::<Vec<_>>();
    rig.put((0..700).map(|id| Document::new(id).vector(huge())).collect::<Vec<_>>()).await;
    rig.settle().await;
    assert_eq!(rig.recall(&[huge(), huge(), huge()], None), 1.0);
    rig.stop().await;
}

#[tokio::test]
async fn the_default_walk_widens_on_data_without_structure() {
    let (rig, mut cloud) = (Rig::new(schema(96, Cosine, Sq8)).await, Cloud::new(96));
    let mut noise = || (0..96).map(|_| cloud.rng.random_range(-1.0..1.0)).collect::<Vec<f32>>();
    rig.put((0..3000).map(|id| Document::new(id).vector(noise())).collect::<Vec<_>>()).await;
    rig.settle().await;
    let recall = rig.recall(&(0..30).map(|_| noise()).collect::<Vec<_>>(), None);
    assert!(recall >= 0.95, "{recall}");
}

#[tokio::test]
async fn named_vectors_are_optional_and_apart() {
    let schema = schema(16, L2, Sq8).named_vector("image", VectorSpec::new(2, Dot));
    let (rig, mut cloud) = (Rig::new(schema).await, Cloud::new(16));
    rig.put(cloud.documents(0..100)).await;
    rig.put((97..103).map(|id| Document::new(id).named_vector("image", [id as f32, 0.0]))).await;
    rig.settle().await;
    let image = Target::Vector { name: "image".into(), vector: vec![1.0, 1.0] };
    assert_eq!(numbers(&rig.local().rank(&top_ten(&image)).unwrap()), [102, 101, 100, 99, 98, 97]);
    let all = rig.local().rank(&RankRequest { k: 1000, ..top_ten(&near(&cloud.point())) });
    assert_eq!((all.unwrap().len(), rig.count(None)), (97, 103));
}

#[tokio::test]
async fn a_query_that_does_not_fit_is_refused() {
    let rig = Rig::new(Schema::new().vector(2, Cosine)).await;
    let image = Target::Vector { name: "image".into(), vector: vec![1.0, 1.0] };
    for target in [near(&[1.0]), near(&[0.0, 0.0]), near(&[f32::NAN, 1.0]), image] {
        let error = rig.local().rank(&top_ten(&target)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.message().starts_with("the query: "), "{error}");
    }
}
