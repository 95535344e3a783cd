//! The index of one field path: an ordered map from what documents hold there to those documents.
//!
//! Values of every type are listed, whatever kind was declared. The kind only chooses how strings
//! are listed: whole, by their words or as instants.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::Arc;

use clewdb_protocol::filter::{Bounds, FieldPath, Literals, Match, Micros, Number, Test, words};
use clewdb_protocol::{FieldKind, Payload};
use roaring::RoaringBitmap;
use serde_json::Value;
use smallvec::SmallVec;

use super::Selection;

/// Longer strings are not kept in memory. Their documents are checked one by one.
const LISTED_BYTES: usize = 256;

/// Something that is true of a document. Facts of one variant are adjacent in the order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fact {
    Bool(bool),
    /// The flag marks a float, which no exact match accepts.
    Number(Number, bool),
    /// An object, or an array within an array.
    Compound,
    String(Box<str>),
    Word(Box<str>),
    Date(Micros),
    Count(u64),
    Null,
    UnlistedString,
    SeveralStrings,
}

/// Many fields have a value of their own for each document, and a bitmap costs 100 bytes.
enum Holders {
    One(u32),
    Many(Box<RoaringBitmap>),
}

pub(super) struct FieldIndex {
    kind: FieldKind,
    holders: BTreeMap<Arc<Fact>, Holders>,
    /// By document number, so that removal needs no old payload.
    facts: Vec<SmallVec<[Arc<Fact>; 2]>>,
}

impl FieldIndex {
    pub(super) fn new(kind: FieldKind) -> Self {
        Self { kind, holders: BTreeMap::new(), facts: Vec::new() }
    }

    /// `number` must not be in the index.
    pub(super) fn insert(&mut self, number: u32, path: &FieldPath, payload: &Payload) {
        let shared = self.facts_of(path, payload).into_iter().map(|fact| {
            match self.holders.entry(Arc::new(fact)) {
                Entry::Vacant(entry) => Arc::clone(entry.insert_entry(Holders::One(number)).key()),
                Entry::Occupied(mut entry) => {
                    entry.get_mut().add(number);
                    Arc::clone(entry.key())
                }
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
            match self.holders.get_mut(&fact) {
                Some(Holders::Many(many)) if many.len() > 1 => _ = many.remove(number),
                _ => _ = self.holders.remove(&fact),
            }
        }
    }

    fn facts_of(&self, path: &FieldPath, payload: &Payload) -> Vec<Fact> {
        let (mut facts, mut strings) = (Vec::new(), 0);
        path.any(payload, |found| {
            facts.push(Fact::Count(Test::count(found)));
            false
        });
        path.values(payload, |value| match value {
            Value::Null => facts.push(Fact::Null),
            Value::Bool(flag) => facts.push(Fact::Bool(*flag)),
            Value::Number(number) => facts.push(Fact::Number(number.into(), number.is_f64())),
            Value::Array(_) | Value::Object(_) => facts.push(Fact::Compound),
            Value::String(text) => {
                strings += 1;
                match self.kind {
                    FieldKind::Text => facts.extend(words(text).map(|it| Fact::Word(it.into()))),
                    FieldKind::Datetime => facts.extend(Micros::parse(text).map(Fact::Date)),
                    _ if text.len() > LISTED_BYTES => {}
                    _ => return facts.push(Fact::String(text.as_str().into())),
                }
                facts.push(Fact::UnlistedString);
            }
        });
        facts.extend((strings > 1 && self.kind == FieldKind::Text).then_some(Fact::SeveralStrings));
        facts.sort_unstable();
        facts.dedup();
        facts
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
            (Match::AllWords(wanted) | Match::Phrase(wanted), FieldKind::Text) => {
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
                return Selection::exactly(self.holding(facts_for(literals)));
            }
            (Match::OneOf(literals), _) => self.holding(facts_for(literals)),
            (Match::Except(literals), _) => {
                let excluded: Vec<_> = facts_for(literals).collect();
                let values = self.run(Fact::Bool(false), |fact| *fact < Fact::Word("".into()));
                union(values.filter(|(fact, _)| excluded.binary_search(fact).is_err()))
            }
            (Match::Prefix(prefix), _) => union(self.run(
                Fact::String(prefix.as_str().into()),
                |fact| matches!(fact, Fact::String(text) if text.starts_with(prefix)),
            )),
            _ => union(
                self.run(Fact::String("".into()), |fact| matches!(fact, Fact::String(_)))
                    .filter(|it| matches!(it.0, Fact::String(text) if test.holds_for_string(text))),
            ),
        };
        Selection { possible: self.holding([Fact::UnlistedString]) | &listed, certain: listed }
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
        self.holders.is_empty()
    }
}

impl Holders {
    fn add(&mut self, number: u32) {
        match self {
            Self::One(only) => *self = Self::Many(Box::new([*only, number].into())),
            Self::Many(many) => _ = many.insert(number),
        }
    }
}

/// In ascending order.
fn facts_for(literals: &Literals) -> impl Iterator<Item = Fact> {
    (literals.booleans.iter().map(|&flag| Fact::Bool(flag)))
        .chain(literals.integers.iter().map(|&number| Fact::Number(number, false)))
        .chain(literals.strings.iter().map(|text| Fact::String(text.as_str().into())))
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
