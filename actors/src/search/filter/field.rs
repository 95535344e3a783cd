//! The index of one field path: an ordered map from what documents hold there to those documents.
//!
//! It counts its own memory, so that its owner can keep it within a budget.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use clewdb_protocol::FieldKind;
use clewdb_protocol::filter::{Bounds, Literals, Match, Micros, Number, Test};
use roaring::RoaringBitmap;
use smallvec::SmallVec;

use super::Selection;
use super::facts::Fact;

/// The memory of a bitmap, and of one document's place in a list.
const BITMAP_BYTES: usize = 128;
const POSTING_BYTES: usize = 16;

/// Many fields have a value of their own for each document, and a bitmap costs 100 bytes.
enum Holders {
    One(u32),
    Many(Box<RoaringBitmap>),
}

type Listed = SmallVec<[Arc<Fact>; 2]>;

pub(super) struct FieldIndex {
    pub(super) kind: FieldKind,
    holders: BTreeMap<Arc<Fact>, Holders>,
    /// By document number, so that removal needs no old payload.
    facts: Vec<Listed>,
    /// The memory of `holders`.
    bytes: usize,
}

impl FieldIndex {
    pub(super) fn new(kind: FieldKind) -> Self {
        Self { kind, holders: BTreeMap::new(), facts: Vec::new(), bytes: 0 }
    }

    /// About the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.facts.capacity() * size_of::<Listed>()
    }

    /// The most that [`insert`](Self::insert) adds to that.
    pub(super) fn growth(&self, number: u32, facts: &BTreeSet<Fact>) -> usize {
        let is_full = !facts.is_empty() && self.facts.capacity() <= number as usize;
        let table = if is_full { 2 * (number as usize + 4) * size_of::<Listed>() } else { 0 };
        table
            + facts.iter().map(|fact| fact.bytes().max(BITMAP_BYTES) + POSTING_BYTES).sum::<usize>()
    }

    /// `number` must not be in the index.
    pub(super) fn insert(&mut self, number: u32, facts: BTreeSet<Fact>) {
        if facts.is_empty() {
            return;
        }
        self.bytes += facts.len() * POSTING_BYTES;
        let shared = facts.into_iter().map(|fact| match self.holders.entry(Arc::new(fact)) {
            Entry::Vacant(entry) => {
                self.bytes += entry.key().bytes();
                Arc::clone(entry.insert_entry(Holders::One(number)).key())
            }
            Entry::Occupied(mut entry) => {
                self.bytes += BITMAP_BYTES - entry.get().bytes();
                entry.get_mut().add(number);
                Arc::clone(entry.key())
            }
        });
        let shared = shared.collect();
        if self.facts.len() <= number as usize {
            self.facts.resize_with(number as usize + 1, SmallVec::new);
        }
        self.facts[number as usize] = shared;
    }

    pub(super) fn remove(&mut self, number: u32) {
        for fact in self.facts.get_mut(number as usize).map(std::mem::take).unwrap_or_default() {
            self.bytes -= POSTING_BYTES;
            match self.holders.get_mut(&fact) {
                Some(Holders::Many(many)) if many.len() > 1 => _ = many.remove(number),
                _ => {
                    self.bytes -=
                        self.holders.remove(&fact).map_or(0, |it| fact.bytes() + it.bytes())
                }
            }
        }
    }

    /// About how many facts [`select`](Self::select) looks at.
    pub(super) fn work(&self, test: &Test) -> usize {
        match test {
            Test::Value(Match::OneOf(_)) | Test::Null => 1,
            _ => self.holders.len(),
        }
    }

    pub(super) fn select(&self, test: &Test, all: &RoaringBitmap) -> Selection {
        let counts = |least| self.run(Fact::Count(least), |fact| matches!(fact, Fact::Count(_)));
        Selection::exactly(match test {
            Test::Value(test) => return self.select_values(test),
            Test::Null => self.holding([Fact::Null]),
            Test::Empty => all - union(counts(1)),
            Test::Count(bounds) => {
                let allows = |count| bounds.contains(&Number::Unsigned(count));
                let present = counts(0).filter(|it| matches!(it.0, Fact::Count(n) if allows(*n)));
                if allows(0) { union(present) | (all - union(counts(0))) } else { union(present) }
            }
        })
    }

    fn select_values(&self, test: &Match) -> Selection {
        let word = |word: &String| Fact::Word(word.as_str().into());
        let listed = match (test, self.kind) {
            (Match::Numbers(bounds), _) => return Selection::exactly(self.numbers(bounds)),
            (Match::Dates(bounds), FieldKind::Datetime) => {
                return Selection::exactly(self.dates(bounds));
            }
            (Match::AnyWord(wanted), FieldKind::Text) => {
                return Selection::exactly(self.holding(wanted.iter().map(word)));
            }
            (Match::AllWords(wanted) | Match::Phrase(wanted, _), FieldKind::Text) => {
                let each = wanted.iter().map(|it| self.holding([word(it)]));
                let possible = each.reduce(|left, right| left & right).unwrap_or_default();
                let certain = match test {
                    _ if wanted.len() == 1 => possible.clone(),
                    Match::AllWords(_) => &possible - self.holding([Fact::SeveralStrings]),
                    _ => RoaringBitmap::new(),
                };
                return Selection { certain, possible };
            }
            (Match::OneOf(literals), _) if literals.strings.is_empty() => {
                return Selection::exactly(self.holding(self.facts_for(literals)));
            }
            (Match::OneOf(literals), _) => self.holding(self.facts_for(literals)),
            (Match::Except(literals), _) => {
                let is_excluded = |fact: &Fact| match fact {
                    Fact::Bool(flag) => literals.booleans.contains(flag),
                    Fact::Number(number, _) => literals.has_number(*number, self.kind),
                    Fact::String(text) => literals.has_string(text, self.kind),
                    _ => false,
                };
                let values = self.run(Fact::Bool(false), |fact| *fact < Fact::Word("".into()));
                union(values.filter(|(fact, _)| !is_excluded(fact)))
            }
            (Match::Prefix(prefix), _) => union(self.run(
                Fact::String(prefix.as_str().into()),
                |fact| matches!(fact, Fact::String(text) if text.starts_with(prefix)),
            )),
            _ => union(
                self.run(Fact::String("".into()), |fact| matches!(fact, Fact::String(_)))
                    .filter(|it| matches!(it.0, Fact::String(text) if test.holds_for_string(text, self.kind))),
            ),
        };
        Selection { possible: self.holding([Fact::UnlistedString]) | &listed, certain: listed }
    }

    /// The facts of the documents that have one of `literals`.
    fn facts_for(&self, literals: &Literals) -> impl Iterator<Item = Fact> {
        let when = |kind| if self.kind == kind { usize::MAX } else { 0 };
        let spellings =
            literals.strings.iter().chain(literals.respelled.iter().take(when(FieldKind::Uuid)));
        let (integers, spellings) = (literals.integers.iter(), spellings.map(String::as_str));
        (literals.booleans.iter().map(|&flag| Fact::Bool(flag)))
            .chain(integers.clone().map(|&number| Fact::Number(number, false)))
            .chain(
                integers.take(when(FieldKind::Integer)).map(|&number| Fact::Number(number, true)),
            )
            .chain(spellings.clone().map(|text| Fact::String(text.into())))
            .chain(spellings.take(when(FieldKind::Uuid)).map(|text| Fact::Uuid(text.into())))
    }

    fn numbers(&self, bounds: &Bounds<Number>) -> RoaringBitmap {
        let least = Number::Float(f64::MIN);
        self.within(
            bounds,
            least,
            |low| Fact::Number(low, false),
            |fact| match fact {
                Fact::Number(number, _) => Some(*number),
                _ => None,
            },
        )
    }

    fn dates(&self, bounds: &Bounds<Micros>) -> RoaringBitmap {
        self.within(bounds, Micros(i64::MIN), Fact::Date, |fact| match fact {
            Fact::Date(instant) => Some(*instant),
            _ => None,
        })
    }

    fn within<T: Copy + Ord>(
        &self,
        bounds: &Bounds<T>,
        least: T,
        first_fact: impl Fn(T) -> Fact,
        value: impl Fn(&Fact) -> Option<T>,
    ) -> RoaringBitmap {
        let low = match bounds.low {
            Bound::Included(low) | Bound::Excluded(low) => low,
            Bound::Unbounded => least,
        };
        let inside = |fact: &Fact| value(fact).is_some_and(|value| bounds.contains(&value));
        let run = self.run(first_fact(low), |fact| value(fact) == Some(low) || inside(fact));
        union(run.skip_while(|(fact, _)| !inside(fact)))
    }

    /// The facts from `first` on, for as long as `goes_on` holds.
    fn run(
        &self,
        first: Fact,
        goes_on: impl Fn(&Fact) -> bool,
    ) -> impl Iterator<Item = (&Fact, &Holders)> {
        let rest = self.holders.range::<Fact, _>(first..).map(|(fact, holders)| (&**fact, holders));
        rest.take_while(move |(fact, _)| goes_on(fact))
    }

    fn holding(&self, facts: impl IntoIterator<Item = Fact>) -> RoaringBitmap {
        union(facts.into_iter().filter_map(|fact| self.holders.get(&fact).map(|it| ((), it))))
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.holders.is_empty() && self.bytes == 0
    }
}

impl Holders {
    fn bytes(&self) -> usize {
        if matches!(self, Self::One(_)) { 0 } else { BITMAP_BYTES }
    }

    fn add(&mut self, number: u32) {
        match self {
            Self::One(only) => *self = Self::Many(Box::new([*only, number].into())),
            Self::Many(many) => _ = many.insert(number),
        }
    }
}

fn union<'a, K>(found: impl Iterator<Item = (K, &'a Holders)>) -> RoaringBitmap {
    use roaring::MultiOps;

    // Merging thousands of tiny bitmaps is far slower than sorting their members.
    const TINY: u64 = 32;
    let (mut loose, mut bitmaps) = (Vec::new(), Vec::new());
    for (_, holders) in found {
        match holders {
            Holders::One(number) => loose.push(*number),
            Holders::Many(many) if many.len() <= TINY => loose.extend(&**many),
            Holders::Many(many) => bitmaps.push(&**many),
        }
    }
    loose.sort_unstable();
    bitmaps.union() | RoaringBitmap::from_iter(loose)
}
