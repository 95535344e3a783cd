use serde_json::json;

use crate::{ErrorKind, Filter, Fusion, Hit, Mmr, Order, Query, codec, limits};

fn near() -> Query {
    Query::new().vector([1.0, 0.0])
}

fn chain(stages: usize) -> Query {
    (1..stages).fold(near(), |below, _| near().prefetch(below))
}

fn fan(prefetch: &Query, count: usize) -> Query {
    (0..count).fold(Query::new(), |query, _| query.prefetch(prefetch.clone()))
}

#[test]
fn a_plan_may_reach_each_limit() {
    let widest = Mmr::new(1.0).candidates(limits::HITS);
    for query in [chain(limits::STAGES), fan(&near(), limits::STAGES - 1), near().mmr(widest)] {
        assert_eq!(query.validate().map(drop), Ok(()));
    }
}

#[test]
fn a_plan_that_is_too_large_or_makes_no_sense_is_refused_by_its_cause() {
    let long_filter = Filter::has_vector("v".repeat(1 << 19));
    let long_vector = Query::new().vector(vec![1.0; 1024]).limit(2000);
    for (query, cause) in [
        (chain(limits::STAGES + 1), "stages"),
        (fan(&near(), limits::STAGES), "stages"),
        (fan(&near().text("a"), limits::STAGES / 2), "stages"),
        (fan(&near(), 63).filter(long_filter), "16 MiB"),
        (fan(&near().limit(limits::HITS + 1), 1), "10000"),
        (fan(&near().offset(usize::MAX), 1), "10000"),
        (fan(&Query::new(), 1), "needs a text"),
        (fan(&Query::new().vector([f32::NAN]), 1), "finite"),
        (fan(&near().with_vectors(true), 1), "returns no vectors"),
        (fan(&near(), 1).weight(-1.0), "weight is -1"),
        (fan(&near(), 1).weight(f32::NAN), "weight is NaN"),
        (fan(&near(), 2).weight(2.0).vector([0.0, 1.0]), "where prefetches are fused"),
        (fan(&near(), 2).weight(2.0).order_by("n"), "where prefetches are fused"),
        (fan(&near(), 1).fusion(Fusion::QdrantRrf { k: 0 }), "k is 0"),
        (fan(&near(), 2).exact(true), "on the prefetch"),
        (Query::new().order_by("n").ef(9), "on the prefetch"),
        (near().fusion(Fusion::Rrf { k: 1 }), "a fusion needs"),
        (near().mmr(Mmr::new(f64::NAN)), "diversity"),
        (near().mmr(Mmr::new(0.5).candidates(limits::HITS + 1)), "candidates is 10001"),
        (long_vector.mmr(Mmr::new(0.5)), "dimensions"),
        (near().text("a").mmr(Mmr::new(0.5)), "one vector"),
        (near().order_by("n"), "into a prefetch"),
        (Query::new().order_by_id().min_score(0.0), "no minimum score"),
        (Query::new().order_by("a["), "not a field path"),
        (Query::new().order_by(Order::ascending("n").starting_at("soon")), "number or a date"),
    ] {
        let error = query.validate().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.message().contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_query_and_a_hit_of_the_first_release_keep_their_serde_forms() {
    let query = Query::new().text("a");
    let released = json!({
        "rankings": [{"target": {"Text": {"index": "", "text": "a"}}, "weight": 1.0}],
        "filter": null, "limit": 10, "offset": 0, "ef": null, "exact": false, "min_score": null,
        "with_payload": true, "with_vectors": false,
    });
    assert_eq!(json!(query), released);
    assert_eq!(serde_json::from_value::<Query>(released).unwrap(), query);
    let compact = b"\x01\0\0\x01a\0\0\x80\x3f\x04null\x0a\0\0\0\0\x01\0";
    assert_eq!(codec::encode(&query).unwrap(), &compact[..]);
    assert_eq!(codec::decode(compact), Ok(query));

    let hit = Hit::new(7.into(), 0.5);
    let released =
        json!({"id": 7, "score": 0.5, "payload": {}, "vectors": {}, "contributions": []});
    assert_eq!(json!(hit), released);
    assert_eq!(codec::decode(&codec::encode(&[&hit, &hit]).unwrap()), Ok([hit.clone(), hit]));
}

#[test]
fn a_plan_survives_json_and_is_never_cut_short_by_a_compact_format() {
    let newest = Query::new().order_by(Order::descending("n").starting_at(5).once_per_value());
    for query in [fan(&newest, 2).weight(0.5), near().mmr(Mmr::new(0.25)), newest] {
        assert_eq!(serde_json::from_value::<Query>(json!(query)).unwrap(), query);
        assert!(codec::encode(&query).unwrap_err().message().contains("JSON"));
    }
}

#[test]
fn a_second_start_does_not_loosen_an_order() {
    for [first, second] in [[1, 2], [2, 1]] {
        let start = |order: Order| order.starting_at(first).starting_at(second).start;
        assert_eq!(start(Order::ascending("n")), Some(2.into()));
        assert_eq!(start(Order::descending("n")), Some(1.into()));
    }
}
