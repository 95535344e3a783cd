//! `order_by`: the points with the least or greatest values of a payload field.
//!
//! It reads every document that matches, and holds only the best values so far.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clewdb_protocol::filter::{self, FieldPath, Micros};
use clewdb_protocol::{DocId, Document, Error, Filter, Result, limits};
use serde::Deserialize;
use serde_json::{Number, Value};

use super::projection::{Found, Needs};
use super::reads::in_id_order;
use super::target::Target;
use super::wire::{Never, Shape, described};

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct OrderBy(Shape<String, Never, Order>);

described!(OrderBy, "A field's path, or `{key, direction, start_from}`.");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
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

/// A value that sorts in the direction asked for.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Ascending(filter::Number),
    Descending(Reverse<filter::Number>),
}

impl OrderBy {
    /// The first `limit` points, unread. One appears once for each of its values; ties break by id.
    pub(super) async fn first(
        self,
        target: &Target,
        filter: Option<Filter>,
        limit: usize,
    ) -> Result<Vec<Found>> {
        limits::check_count("the number of points to order", limit, limits::HITS)?;
        let Order { key, direction, start_from } = match self.0 {
            Shape::Scalar(key) => Order { key, direction: None, start_from: None },
            Shape::Object(order) => order,
        };
        let place = |number: &Number| match direction {
            Some(Direction::Asc) | None => Place::Ascending(number.into()),
            Some(Direction::Desc) => Place::Descending(Reverse(number.into())),
        };
        let unordered = || Error::invalid("start_from must be a number or a date");
        let start = start_from.map(|value| order_value(&value).ok_or_else(unordered));
        let (start, path) = (start.transpose()?.as_ref().map(place), key.parse::<FieldPath>()?);

        let mut best = BTreeMap::<(Place, DocId), Number>::new();
        let mut documents = in_id_order(target, filter, Needs::default());
        while let Some(document) = documents.next().await.transpose()? {
            path.values(&document.payload, |value| {
                let Some(number) = order_value(value) else { return };
                if start.as_ref().is_none_or(|start| place(&number) >= *start) {
                    best.insert((place(&number), document.id.clone()), number);
                    if best.len() > limit {
                        best.pop_last();
                    }
                }
            });
        }
        let found = |((_, id), number): ((Place, DocId), Number)| Found {
            document: Document::new(id),
            score: None,
            order_value: Some(number),
        };
        Ok(best.into_iter().map(found).collect())
    }
}

/// A number, or a date in microseconds.
fn order_value(value: &Value) -> Option<Number> {
    let date = || Micros::parse(value.as_str()?).map(|Micros(micros)| micros.into());
    value.as_number().cloned().or_else(date)
}
