//! Where a document stands in an order by id or by a payload field.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clewdb_protocol::filter::{self, FieldPath};
use clewdb_protocol::{Order, Result, Sort};
use serde_json::Number;

use crate::cluster::documents::job::Stored;

/// A value that sorts in the direction asked for. Documents with equal keys go by id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SortKey {
    /// Only the id counts.
    Equal,
    Ascending(filter::Number),
    Descending(Reverse<filter::Number>),
}

/// A [`Sort`], parsed.
pub(in crate::cluster::documents::query) struct Sorter {
    /// `None` sorts by id.
    path: Option<FieldPath>,
    descending: bool,
    start: Option<SortKey>,
    once_per_value: bool,
}

impl Sorter {
    pub(in crate::cluster::documents::query) fn new(sort: &Sort) -> Result<Self> {
        let mut sorter = Self { path: None, descending: false, start: None, once_per_value: false };
        if let Sort::Field(order) = sort {
            (sorter.path, sorter.descending) = (Some(order.path.parse()?), order.descending);
            let start = order.start.as_ref().and_then(Order::number_of);
            sorter.start = start.map(|start| sorter.key(&start));
            sorter.once_per_value = order.once_per_value;
        }
        Ok(sorter)
    }

    /// Whether the document has a place in this order.
    pub(in crate::cluster::documents::query) fn places(&self, stored: &Stored) -> Result<bool> {
        Ok(self.keys(stored, None, 1)?.next().is_some())
    }

    pub(super) fn is_by_id(&self) -> bool {
        self.path.is_none()
    }

    pub(super) fn key(&self, value: &Number) -> SortKey {
        match self.descending {
            true => SortKey::Descending(Reverse(value.into())),
            false => SortKey::Ascending(value.into()),
        }
    }

    /// The first `most` of the document's keys from `from` on, each with the value that it stands for.
    pub(super) fn keys(
        &self,
        stored: &Stored,
        from: Option<SortKey>,
        most: usize,
    ) -> Result<impl Iterator<Item = (SortKey, Option<Number>)> + use<>> {
        let Some(path) = &self.path else {
            return Ok(BTreeMap::from([(SortKey::Equal, None)]).into_iter());
        };
        // A document that has one place has it at its first value, whatever page is asked for.
        let (from, most) =
            if self.once_per_value { (from.max(self.start), most) } else { (self.start, 1) };
        let (names, mut keys) = ([path.field().to_owned()], BTreeMap::new());
        path.values(&stored.document()?.fields(&names)?, |value| {
            let Some(number) = Order::number_in(value) else { return };
            let key = self.key(&number);
            if from.is_none_or(|from| key >= from) {
                keys.insert(key, Some(number));
            }
            if keys.len() > most {
                keys.pop_last();
            }
        });
        Ok(keys.into_iter())
    }

    /// Whether the document has a place at `value`.
    pub(super) fn places_at(&self, stored: &Stored, value: Option<&Number>) -> Result<bool> {
        let mut keys = self.keys(stored, value.map(|value| self.key(value)), 1)?;
        Ok(keys.any(|(_, found)| found.as_ref() == value))
    }
}
