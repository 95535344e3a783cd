//! Queries of several stages and ordered listings, which version 2 added.

use super::{V1, V2};
use crate::request::{CollectionRequest, OrderPosition, Response};
use crate::wire::{decode, encode};
use crate::{ErrorKind, Filter, Fusion, Mmr, Order, Query, RawHit, limits};

fn near() -> Query {
    Query::new().vector([1.0])
}

fn chain(stages: usize) -> Query {
    (1..stages).fold(near(), |below, _| near().prefetch(below))
}

fn position() -> OrderPosition {
    OrderPosition { value: u64::MAX.into(), id: "p1".into() }
}

#[test]
fn version_2_carries_what_version_1_refuses_by_name() {
    let order = Order::descending("n").starting_at(0.1).once_per_value();
    let newest = Query::new().order_by(order.clone()).filter(Filter::has_id([1]));
    let tree = Query::new().prefetch(chain(3)).weight(0.5).prefetch(newest.clone());
    let search = |query| CollectionRequest::Search(vec![near(), query, near()]);
    let (after, filter) = (Some(position()), Some(Filter::has_id([1])));
    for (request, what) in [
        (search(tree), "a prefetch"),
        (search(chain(limits::STAGES)), "a prefetch"),
        (search(near().text("a").fusion(Fusion::QdrantRrf { k: 60 })), "fusion"),
        (search(near().mmr(Mmr::new(0.1).candidates(7))), "marginal relevance"),
        (search(newest), "an order"),
        (search(Query::new().order_by_id()), "an order"),
        (
            CollectionRequest::BrowseOrdered { order, after, filter, limit: 3, with_vectors: true },
            "ordered by a field",
        ),
    ] {
        let error = encode(V1, &request).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(what),
            "{error}"
        );
        assert_eq!(decode(V2, &encode(V2, &request).unwrap()), Ok(request));
    }

    let mut hit = RawHit::new(7.into(), 0.0);
    hit.order_value = Some(i64::MIN.into());
    for reply in [Response::Hits(vec![vec![hit]]), Response::OrderedPage(vec![], Some(position()))]
    {
        assert_eq!(decode(V2, &encode(V2, &reply).unwrap()), Ok(reply));
    }
}

#[test]
fn stages_that_are_too_many_or_form_no_tree_are_refused_while_decoding() {
    let cause = |bytes: &[u8]| decode::<Query>(V2, bytes).unwrap_err().message().to_owned();
    assert!(cause(&encode(V2, &chain(limits::STAGES + 1)).unwrap()).contains("limit of 64"));
    // The number of stages and the top stage's weight come before its number of prefetches.
    let mut bytes = encode(V2, &chain(2)).unwrap().to_vec();
    for (prefetches, expected) in [(0, "no one's prefetch"), (200, "lacks one of its stages")] {
        bytes[9] = prefetches;
        assert!(cause(&bytes).contains(expected), "{}", cause(&bytes));
    }
}
