//! A parsed filter, and the one definition of what it means.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Bound;

use serde_json::Value;

use super::{FieldPath, Micros, Number};
use crate::{DocId, Payload};

#[derive(Debug)]
pub enum Condition {
    All(Vec<Self>),
    AtLeast(usize, Vec<Self>),
    Not(Box<Self>),
    Field(FieldPath, Test),
    /// The path leads to objects, each of which is tried as a payload with no id and no vectors.
    Nested(FieldPath, Box<Self>),
    HasId(BTreeSet<DocId>),
    HasVector(String),
}

/// A test of everything that a path leads to.
#[derive(Debug)]
pub enum Test {
    /// Holds if it does for any one value.
    Value(Match),
    Count(Bounds<Number>),
    Null,
    Empty,
}

/// A test of one value.
#[derive(Debug)]
pub enum Match {
    OneOf(Literals),
    Except(Literals),
    Numbers(Bounds<Number>),
    Dates(Bounds<Micros>),
    /// Sorted and distinct.
    AllWords(Vec<String>),
    AnyWord(BTreeSet<String>),
    Phrase(Vec<String>),
    Prefix(String),
    Substring(String),
}

/// The values that can be matched exactly. `1`, `1.0`, `true` and `"1"` all differ.
#[derive(Debug, Default)]
pub struct Literals {
    pub strings: BTreeSet<String>,
    pub integers: BTreeSet<Number>,
    pub booleans: BTreeSet<bool>,
}

/// A range whose ends may cross.
#[derive(Clone, Copy, Debug)]
pub struct Bounds<T> {
    pub low: Bound<T>,
    pub high: Bound<T>,
}

/// The words of `text` as filters see them: runs of letters and digits, in lower case.
pub fn words(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(|word| {
        let is_lower = word.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
        if is_lower { word.into() } else { word.to_lowercase().into() }
    })
}

impl Condition {
    pub(super) fn holds(
        &self,
        id: Option<&DocId>,
        payload: &Payload,
        has_vector: &dyn Fn(&str) -> bool,
    ) -> bool {
        let holds = |inner: &Self| inner.holds(id, payload, has_vector);
        match self {
            Self::All(inner) => inner.iter().all(holds),
            Self::AtLeast(count, inner) => {
                inner.iter().filter(|inner| holds(inner)).take(*count).count() == *count
            }
            Self::Not(inner) => !holds(inner),
            Self::Field(path, test) => test.holds(path, payload),
            Self::Nested(path, inner) => path.any(payload, |element| {
                element.as_object().is_some_and(|object| inner.holds(None, object, &|_| false))
            }),
            Self::HasId(ids) => id.is_some_and(|id| ids.contains(id)),
            Self::HasVector(name) => has_vector(name),
        }
    }

    pub(super) fn fields(&self) -> Vec<String> {
        let (mut fields, mut pending) = (BTreeSet::new(), vec![self]);
        while let Some(condition) = pending.pop() {
            match condition {
                Self::All(inner) | Self::AtLeast(_, inner) => pending.extend(inner),
                Self::Not(inner) => pending.push(inner),
                Self::Field(path, _) | Self::Nested(path, _) => _ = fields.insert(path.field()),
                Self::HasId(_) | Self::HasVector(_) => {}
            }
        }
        fields.into_iter().map(str::to_owned).collect()
    }
}

impl Test {
    pub fn holds(&self, path: &FieldPath, payload: &Payload) -> bool {
        match self {
            Self::Value(test) => path.any_value(payload, |value| test.holds(value)),
            Self::Count(bounds) => {
                let allows = |count| bounds.contains(&Number::Unsigned(count));
                path.any(payload, |found| allows(Self::count(found)))
                    || allows(0) && !path.any(payload, |_| true)
            }
            Self::Null => path.any_value(payload, Value::is_null),
            Self::Empty => !path.any(payload, |found| Self::count(found) > 0),
        }
    }

    /// How many values something that a path leads to stands for.
    pub fn count(found: &Value) -> u64 {
        found.as_array().map_or(u64::from(!found.is_null()), |items| items.len() as u64)
    }
}

impl Match {
    fn holds(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::OneOf(literals), _) => literals.contains(value),
            (Self::Except(literals), _) => !value.is_null() && !literals.contains(value),
            (Self::Numbers(bounds), Value::Number(number)) => bounds.contains(&number.into()),
            (_, Value::String(text)) => self.holds_for_string(text),
            _ => false,
        }
    }

    pub fn holds_for_string(&self, text: &str) -> bool {
        match self {
            Self::OneOf(literals) => literals.strings.contains(text),
            Self::Except(literals) => !literals.strings.contains(text),
            Self::Numbers(_) => false,
            Self::Dates(bounds) => Micros::parse(text).is_some_and(|time| bounds.contains(&time)),
            Self::AllWords(wanted) => {
                let mut found = BTreeSet::new();
                words(text)
                    .filter_map(|word| wanted.binary_search_by(|it| it.as_str().cmp(&word)).ok())
                    .any(|position| found.insert(position) && found.len() == wanted.len())
            }
            Self::AnyWord(wanted) => words(text).any(|word| wanted.contains(&*word)),
            Self::Phrase(phrase) if phrase.is_empty() => false,
            // Substring search is linear, whatever the two texts repeat.
            Self::Phrase(phrase) => spaced(words(text)).contains(&spaced(phrase.iter())),
            Self::Prefix(prefix) => text.starts_with(prefix),
            Self::Substring(part) => text.contains(part),
        }
    }
}

fn spaced(words: impl Iterator<Item = impl AsRef<str>>) -> String {
    words.fold(" ".to_owned(), |text, word| text + word.as_ref() + " ")
}

impl Literals {
    fn contains(&self, value: &Value) -> bool {
        match value {
            Value::String(text) => self.strings.contains(text),
            Value::Number(number) => !number.is_f64() && self.integers.contains(&number.into()),
            Value::Bool(flag) => self.booleans.contains(flag),
            _ => false,
        }
    }
}

impl<T: Ord> Bounds<T> {
    pub fn contains(&self, value: &T) -> bool {
        std::ops::RangeBounds::contains(&(self.low.as_ref(), self.high.as_ref()), value)
    }
}
