//! Changing the graph settings and the codes of a vector that has data.

use clewdb::{Document, ErrorKind, Metric, Quantization, Query, Schema, VectorSpec};

use crate::rings::embedded_and_remote;

#[tokio::test]
async fn a_vector_is_reindexed_and_searched_throughout() {
    embedded_and_remote(async |db| {
        let points = db.create_collection("p", Schema::new().vector(2, Metric::L2)).await.unwrap();
        points
            .upsert((0..500_u64).map(|n| Document::new(n).vector([n as f32, 0.0])))
            .await
            .unwrap();
        let spec = VectorSpec::new(2, Metric::L2).graph(8, 32).quantization(Quantization::None);
        points.reindex_vector("", spec.clone()).await.unwrap();
        for _ in 0..2 {
            let hits = points.search(Query::new().vector([77.0, 1.0])).await.unwrap();
            assert_eq!((&hits[0].id, hits.len()), (&77.into(), 10));
            points.wait_until_indexed().await.unwrap();
        }

        for (name, spec, cause) in [
            ("image", spec.clone(), "no vector \"image\""),
            ("", VectorSpec::new(3, Metric::L2), "cannot change"),
            ("", VectorSpec::new(2, Metric::Dot), "cannot change"),
            ("", spec.clone().graph(8, 0), "ef_construction"),
        ] {
            let error = points.reindex_vector(name, spec).await.unwrap_err();
            assert!(
                error.kind() == ErrorKind::Invalid && error.message().contains(cause),
                "{error}"
            );
        }
        assert_eq!(points.schema().await.unwrap().vectors[""], spec);
    })
    .await;
}
