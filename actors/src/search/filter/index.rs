//! A collection's payload indexes, and what they can tell of a whole filter.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use clewdb_protocol::filter::{Condition, FieldPath, Test};
use clewdb_protocol::{DocId, Error, FieldKind, Filter, Result};
use roaring::RoaringBitmap;

use super::facts::facts_of;
use super::field::FieldIndex;
use crate::search::IndexMemory;
use crate::search::containment::isolate;
use crate::search::memory::Allotment;
use crate::search::record::DocumentRef;

/// The most bytes that listing one document may read, and about the most facts and bitmap words that
/// one selection may. Both hold the lock that searches and the indexer share.
const LISTING_WORK: usize = 256 << 20;
const SELECTING_WORK: usize = 32 << 20;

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
    /// The documents that are not listed, and so may match anything.
    aside: RoaringBitmap,
    memory: Allotment,
}

impl Selection {
    pub(super) fn exactly(matches: RoaringBitmap) -> Self {
        Self { certain: matches.clone(), possible: matches }
    }

    fn at_most(possible: RoaringBitmap) -> Self {
        Self { certain: RoaringBitmap::new(), possible }
    }
}

/// It indexes nothing.
impl Default for PayloadIndex {
    fn default() -> Self {
        Self::new(&BTreeMap::new(), &IndexMemory::new(0))
    }
}

impl PayloadIndex {
    /// A malformed path gets no index, since no filter can name it.
    pub fn new(
        declared: &BTreeMap<String, FieldKind>,
        memory: &std::sync::Arc<IndexMemory>,
    ) -> Self {
        let fields: BTreeMap<FieldPath, _> = (declared.iter())
            .filter_map(|(path, kind)| Some((path.parse().ok()?, FieldIndex::new(*kind))))
            .collect();
        let names: BTreeSet<_> = fields.keys().map(|path| path.field().to_owned()).collect();
        let (names, memory) = (Vec::from_iter(names), memory.for_payloads());
        Self { fields, names, aside: RoaringBitmap::new(), memory }
    }

    /// Indexes a document, in place of whatever had its number. After an error it is set aside.
    pub fn insert(&mut self, number: u32, document: &DocumentRef<'_>) -> Result<()> {
        if self.fields.is_empty() {
            return Ok(());
        }
        self.remove(number);
        isolate(|| self.list(number, document)).inspect_err(|_| _ = self.aside.insert(number))
    }

    fn list(&mut self, number: u32, document: &DocumentRef<'_>) -> Result<()> {
        let (payload, mut room) =
            (document.fields(&self.names)?, self.memory.memory().for_one_document());
        let too_large = || Error::overloaded("it has too many values for the payload indexes");
        if self.fields.keys().map(|path| path.work(&payload)).sum::<usize>() > LISTING_WORK {
            return Err(too_large());
        }
        let facts =
            self.fields.iter().map(|(path, it)| facts_of(path, it.kind, &payload, &mut room));
        let facts = facts.collect::<Option<Vec<_>>>().ok_or_else(too_large)?;
        let growth = self.fields.values().zip(&facts).map(|(it, facts)| it.growth(number, facts));
        if !self.memory.resize(self.bytes() + growth.sum::<usize>()) {
            return Err(Error::overloaded("the indexes have no memory left; raise index-memory"));
        }
        self.fields.values_mut().zip(facts).for_each(|(field, facts)| field.insert(number, facts));
        self.memory.resize(self.bytes());
        Ok(())
    }

    pub fn remove(&mut self, number: u32) {
        self.fields.values_mut().for_each(|field| field.remove(number));
        self.aside.remove(number);
        self.memory.resize(self.bytes());
    }

    /// How many documents are set aside.
    pub fn aside(&self) -> u64 {
        self.aside.len()
    }

    fn bytes(&self) -> usize {
        self.fields.values().map(FieldIndex::bytes).sum()
    }

    pub fn select(&self, filter: &Filter, numbering: &impl Numbering) -> Result<Selection> {
        let listed = self.bracket(filter.condition()?, None, numbering, &Cell::new(SELECTING_WORK));
        Ok(match listed {
            Some(listed) if self.aside.is_empty() => listed,
            Some(Selection { certain, possible }) => {
                Selection { certain: certain - &self.aside, possible: possible | &self.aside }
            }
            None => Selection::at_most(numbering.all().clone()),
        })
    }

    /// Inside a nested condition, `within` leads to the elements; `certain` then means that every
    /// element matches, and `possible` that some may. It gives up once `work` has run out.
    fn bracket(
        &self,
        condition: &Condition,
        within: Option<&FieldPath>,
        numbering: &dyn Numbering,
        work: &Cell<usize>,
    ) -> Option<Selection> {
        let all = numbering.all();
        let spend = |amount: usize| work.get().checked_sub(amount).map(|left| work.set(left));
        let unknown = || Selection::at_most(all.clone());
        let bracket = |inner| self.bracket(inner, within, numbering, work);
        let whole = |path: &FieldPath| within.map_or_else(|| path.clone(), |it| it.join(path));
        let select = |path: &FieldPath, test| match self.fields.get(path) {
            Some(field) => spend(field.work(test)).map(|()| field.select(test, all)),
            None => Some(unknown()),
        };
        let selection = match (condition, within) {
            (Condition::All(inner), _) => {
                let mut each = inner.iter().map(bracket);
                let first = each.next().unwrap_or_else(|| Some(Selection::exactly(all.clone())))?;
                each.try_fold(first, |left, right| {
                    let Selection { certain, possible } = right?;
                    Some(Selection {
                        certain: left.certain & certain,
                        possible: left.possible & possible,
                    })
                })?
            }
            (Condition::AtLeast(count, inner), _) if *count > inner.len() => Selection::default(),
            (Condition::AtLeast(count, inner), _) => {
                let (mut certain, mut possible) =
                    (ThresholdCounter::new(*count), ThresholdCounter::new(*count));
                for selection in inner.iter().map(bracket) {
                    let selection = selection?;
                    certain.add(selection.certain);
                    possible.add(selection.possible);
                }
                Selection { certain: certain.reached, possible: possible.reached }
            }
            (Condition::Not(inner), _) => {
                let Selection { certain, possible } = bracket(inner)?;
                Selection { certain: all - possible, possible: all - certain }
            }
            (Condition::Field(path, test), None) => select(path, test)?,
            (Condition::Field(path, test @ (Test::Value(_) | Test::Null)), Some(_)) => {
                Selection::at_most(select(&whole(path), test)?.possible)
            }
            (Condition::Nested(path, inner), _) => Selection::at_most(
                self.bracket(inner, Some(&whole(path)), numbering, work)?.possible,
            ),
            (Condition::HasId(ids), None) => {
                let numbers = ids.iter().filter_map(|id| numbering.number(id));
                Selection::exactly(numbers.collect::<RoaringBitmap>() & all)
            }
            (Condition::HasVector(name), None) => {
                spend(all.len() as usize / 4)?;
                numbering.with_vector(name).map_or_else(unknown, |it| Selection::exactly(it & all))
            }
            (_, Some(_)) => unknown(),
        };
        spend(selection.possible.len() as usize / 64).map(|()| selection)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.fields.values().all(FieldIndex::is_empty) && self.aside.is_empty()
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
