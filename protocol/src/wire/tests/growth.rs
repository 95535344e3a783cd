//! Types that have grown since version 1, in each of the ways that API types may.

use super::V1;
use crate::wire::declare::{enums, names, structs, unchanged};
use crate::wire::{decode, encode};
use crate::{ErrorKind, codec};

#[derive(Debug, PartialEq)]
enum Order {
    Put { items: Vec<Item>, condition: Option<u64> },
    Describe(Item),
    Watch(u64),
}

#[derive(Debug, PartialEq)]
struct Item {
    kind: Kind,
    sparse: bool,
}

#[derive(Debug, PartialEq)]
enum Kind {
    Denied,
    OutOfScope,
    Geo,
}

const VERSION: u16 = 1;

enums! {
    enum Order {
        Put { items: Vec<Item>; lacks condition => "a condition" },
        Describe(#[serde(with = "codec::json")] item: Item);
        lacks Watch => "a watch"
    }
}

structs! {
    struct Item { kind: Kind; lacks sparse => "a sparse vector" }
}

names! {
    enum Kind { Denied; lacks Geo => "a place"; sends OutOfScope as Denied }
}

const _: () = {
    const VERSION: u16 = 2;
    unchanged!(Order);
};

fn put(kind: Kind, sparse: bool, condition: Option<u64>) -> Order {
    Order::Put { items: vec![Item { kind, sparse }], condition }
}

#[test]
fn a_value_that_uses_nothing_new_keeps_its_bytes() {
    for kind in [Kind::Denied, Kind::OutOfScope] {
        assert_eq!(encode(V1, &put(kind, false, None)).unwrap(), [0, 1, 0][..]);
    }
    assert_eq!(decode(V1, &[0, 1, 0]), Ok(put(Kind::Denied, false, None)));
}

#[test]
fn what_a_version_lacks_is_refused_by_name_at_any_depth() {
    for (order, what) in [
        (Order::Watch(1), "a watch"),
        (put(Kind::Denied, false, Some(1)), "a condition"),
        (put(Kind::Denied, true, None), "a sparse vector"),
        (put(Kind::Geo, false, None), "a place"),
        (Order::Describe(Item { kind: Kind::Denied, sparse: true }), "a sparse vector"),
    ] {
        let error = encode(V1, &order).unwrap_err();
        let message =
            format!("it speaks protocol version 1, which cannot carry {what}; upgrade it");
        assert_eq!((error.kind(), error.message()), (ErrorKind::Unsupported, &*message));
    }
}
