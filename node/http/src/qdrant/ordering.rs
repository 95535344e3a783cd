//! The JSON of `order_by`.

use clewdb_protocol::{Error, Order, Result};
use serde::Deserialize;
use serde_json::Value;

use super::wire::{Never, Shape, described};

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct OrderBy(Shape<String, Never, Keyed>);

described!(OrderBy, "A field's path, or `{key, direction, start_from}`.");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keyed {
    key: String,
    direction: Option<Direction>,
    start_from: Option<Value>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Asc,
    Desc,
}

impl OrderBy {
    /// In Qdrant a point appears once for each of its values.
    pub(super) fn translate(self) -> Result<Order> {
        let Keyed { key, direction, start_from } = match self.0 {
            Shape::Scalar(key) => Keyed { key, direction: None, start_from: None },
            Shape::Object(keyed) => keyed,
        };
        if start_from.as_ref().is_some_and(|start| Order::number_of(start).is_none()) {
            return Err(Error::invalid("start_from must be a number or a date"));
        }
        let order = match direction {
            Some(Direction::Asc) | None => Order::ascending(key),
            Some(Direction::Desc) => Order::descending(key),
        };
        Ok(start_from.into_iter().fold(order.once_per_value(), Order::starting_at))
    }
}
