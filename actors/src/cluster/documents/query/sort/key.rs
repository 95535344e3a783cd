//! Where a document stands in an order by id or by a payload field.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clewdb_protocol::filter::{self, FieldPath};
use clewdb_protocol::{Order, Result, Sort};
use serde_json::Number;

use crate::cluster::documents::job::Stored;
use crate::search::filter::project;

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
    keys_per_document: usize,
}

impl Sorter {
    pub(in crate::cluster::documents::query) fn new(sort: &Sort) -> Result<Self> {
        let mut sorter = Self { path: None, descending: false, start: None, keys_per_document: 1 };
        if let Sort::Field(order) = sort {
            (sorter.path, sorter.descending) = (Some(order.path.parse()?), order.descending);
            let start = order.start.as_ref().and_then(Order::number_of);
            sorter.start = start.map(|start| sorter.key(&start));
            if order.once_per_value {
                sorter.keys_per_document = usize::MAX;
            }
        }
        Ok(sorter)
    }

    /// Whether the document has a place in this order.
    pub(in crate::cluster::documents::query) fn places(&self, stored: &Stored) -> Result<bool> {
        Ok(self.keys(stored)?.next().is_some())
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

    /// The document's keys in order, each with the value that it stands for.
    pub(super) fn keys(
        &self,
        stored: &Stored,
    ) -> Result<impl Iterator<Item = (SortKey, Option<Number>)> + use<>> {
        let mut keys = BTreeMap::new();
        match &self.path {
            None => _ = keys.insert(SortKey::Equal, None),
            Some(path) => {
                let payload = project(&stored.document()?, &[path.field().to_owned()])?;
                path.values(&payload, |value| {
                    let Some(number) = Order::number_of(value) else { return };
                    let key = self.key(&number);
                    if self.start.is_none_or(|start| key >= start) {
                        keys.insert(key, Some(number));
                    }
                });
            }
        }
        Ok(keys.into_iter().take(self.keys_per_document))
    }
}
