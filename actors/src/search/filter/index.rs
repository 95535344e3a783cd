//! A collection's payload indexes, and what they can tell of a whole filter.

use std::collections::{BTreeMap, BTreeSet};

use clewdb_protocol::filter::{Condition, FieldPath, Test};
use clewdb_protocol::{DocId, FieldKind, Filter, Result};
use roaring::RoaringBitmap;

use super::field::FieldIndex;
use super::project;
use crate::search::record::DocumentRef;

/// How the owner of a [`PayloadIndex`] numbers its documents.
pub trait Numbering {
    /// Exactly the numbers that have been inserted and not removed.
    fn all(&self) -> &RoaringBitmap;

    fn number(&self, id: &DocId) -> Option<u32>;

    /// The documents that have the vector called `name`, if that is known.
    fn with_vector(&self, name: &str) -> Option<RoaringBitmap>;
}

/// A filter's matches lie between these sets. Those only `possible` need
/// [`matches`](super::matches).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    pub certain: RoaringBitmap,
    pub possible: RoaringBitmap,
}

/// The declared payload indexes of one collection. They live in memory only.
pub struct PayloadIndex {
    fields: BTreeMap<FieldPath, FieldIndex>,
    /// The top-level fields that the paths start at, sorted.
    names: Vec<String>,
}

impl Selection {
    pub(super) fn exactly(matches: RoaringBitmap) -> Self {
        Self { certain: matches.clone(), possible: matches }
    }

    fn at_most(possible: RoaringBitmap) -> Self {
        Self { certain: RoaringBitmap::new(), possible }
    }
}

impl PayloadIndex {
    /// A malformed path gets no index, since no filter can name it.
    pub fn new(declared: &BTreeMap<String, FieldKind>) -> Self {
        let fields: BTreeMap<FieldPath, _> = (declared.iter())
            .filter_map(|(path, kind)| Some((path.parse().ok()?, FieldIndex::new(*kind))))
            .collect();
        let names: BTreeSet<_> = fields.keys().map(|path| path.field().to_owned()).collect();
        Self { fields, names: Vec::from_iter(names) }
    }

    /// Indexes a document, in place of whatever had its number. An error changes nothing.
    pub fn insert(&mut self, number: u32, document: &DocumentRef<'_>) -> Result<()> {
        let payload = project(document, &self.names)?;
        for (path, field) in &mut self.fields {
            field.remove(number);
            field.insert(number, path, &payload);
        }
        Ok(())
    }

    pub fn remove(&mut self, number: u32) {
        self.fields.values_mut().for_each(|field| field.remove(number));
    }

    pub fn select(&self, filter: &Filter, numbering: &impl Numbering) -> Result<Selection> {
        Ok(self.bracket(filter.condition()?, None, numbering))
    }

    /// Inside a nested condition, `within` leads to the elements; `certain` then means that every
    /// element matches, and `possible` that some may.
    fn bracket(
        &self,
        condition: &Condition,
        within: Option<&FieldPath>,
        numbering: &dyn Numbering,
    ) -> Selection {
        let all = numbering.all();
        let unknown = || Selection::at_most(all.clone());
        let bracket = |inner| self.bracket(inner, within, numbering);
        let whole = |path: &FieldPath| within.map_or_else(|| path.clone(), |it| it.join(path));
        match (condition, within) {
            (Condition::All(inner), _) => {
                let both = |left: Selection, right: Selection| Selection {
                    certain: left.certain & right.certain,
                    possible: left.possible & right.possible,
                };
                let each = inner.iter().map(bracket);
                each.reduce(both).unwrap_or_else(|| Selection::exactly(all.clone()))
            }
            (Condition::AtLeast(count, inner), _) if *count > inner.len() => Selection::default(),
            (Condition::AtLeast(count, inner), _) => {
                let (mut certain, mut possible) =
                    (ThresholdCounter::new(*count), ThresholdCounter::new(*count));
                for selection in inner.iter().map(bracket) {
                    certain.add(selection.certain);
                    possible.add(selection.possible);
                }
                Selection { certain: certain.reached, possible: possible.reached }
            }
            (Condition::Not(inner), _) => {
                let Selection { certain, possible } = bracket(inner);
                Selection { certain: all - possible, possible: all - certain }
            }
            (Condition::Field(path, test), None) => {
                self.fields.get(path).map_or_else(unknown, |field| field.select(test, all))
            }
            (Condition::Field(path, test @ (Test::Value(_) | Test::Null)), Some(_)) => {
                let select =
                    |field: &FieldIndex| Selection::at_most(field.select(test, all).possible);
                self.fields.get(&whole(path)).map_or_else(unknown, select)
            }
            (Condition::Nested(path, inner), _) => {
                Selection::at_most(self.bracket(inner, Some(&whole(path)), numbering).possible)
            }
            (Condition::HasId(ids), None) => {
                let numbers = ids.iter().filter_map(|id| numbering.number(id));
                Selection::exactly(numbers.collect::<RoaringBitmap>() & all)
            }
            (Condition::HasVector(name), None) => {
                numbering.with_vector(name).map_or_else(unknown, |it| Selection::exactly(it & all))
            }
            (_, Some(_)) => unknown(),
        }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.fields.values().all(FieldIndex::is_empty)
    }
}

/// Finds the documents that are in at least a given number of sets.
struct ThresholdCounter {
    /// Each document's count in binary, lowest digit first. The counts start at a power of two less
    /// the goal, so that reaching the goal carries out of the top digit.
    digits: Vec<RoaringBitmap>,
    start: usize,
    started: RoaringBitmap,
    reached: RoaringBitmap,
}

impl ThresholdCounter {
    fn new(goal: usize) -> Self {
        let span = goal.next_power_of_two();
        let digits = vec![RoaringBitmap::new(); span.ilog2() as usize];
        let (started, reached) = Default::default();
        Self { digits, start: span - goal, started, reached }
    }

    fn add(&mut self, mut carry: RoaringBitmap) {
        if self.start > 0 {
            let new = &carry - &self.started;
            let ones = self.digits.iter_mut().enumerate().filter(|it| self.start >> it.0 & 1 == 1);
            ones.for_each(|(_, digit)| *digit |= &new);
            self.started |= new;
        }
        for digit in &mut self.digits {
            let next = &*digit & &carry;
            *digit ^= carry;
            carry = next;
        }
        self.reached |= carry;
    }
}
