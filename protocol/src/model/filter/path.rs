//! Paths into a payload, and reading, merging and removing at them.

use std::str::FromStr;

use serde_json::Value;

use crate::model::document::json_size;
use crate::{Error, Payload, Result, limits};

/// One step of a [`FieldPath`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    /// `.name` or `."name"`: a field of an object.
    Key(String),
    /// `[3]`: one element of an array.
    Index(u64),
    /// `[]`: every element of an array.
    Each,
}

/// A path such as `authors[].address."post.code"`. Its first step is always a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FieldPath {
    field: String,
    below: Vec<Step>,
}

impl FieldPath {
    /// The top-level field that the path starts at.
    pub fn field(&self) -> &str {
        &self.field
    }

    pub fn steps(&self) -> impl Iterator<Item = Step> {
        std::iter::once(Step::Key(self.field.clone())).chain(self.below.iter().cloned())
    }

    /// The path to the elements of the array at this path, whether or not it ends in `[]`.
    #[must_use]
    pub fn elements(mut self) -> Self {
        if self.below.last() != Some(&Step::Each) {
            self.below.push(Step::Each);
        }
        self
    }

    /// This path, continued by `inner`.
    #[must_use]
    pub fn join(&self, inner: &Self) -> Self {
        let mut joined = self.clone();
        joined.below.extend(inner.steps());
        joined
    }

    /// Whether `test` holds for anything that the path leads to. An array is passed whole.
    pub fn any<'a>(&self, payload: &'a Payload, mut test: impl FnMut(&'a Value) -> bool) -> bool {
        payload.get(&self.field).is_some_and(|value| any(value, &self.below, &mut test))
    }

    /// Like [`any`](Self::any), but an array stands for its elements, one level deep.
    pub fn any_value<'a>(
        &self,
        payload: &'a Payload,
        mut test: impl FnMut(&'a Value) -> bool,
    ) -> bool {
        self.any(payload, |found| match found {
            Value::Array(items) => items.iter().any(&mut test),
            _ => test(found),
        })
    }

    /// Visits every value that [`any_value`](Self::any_value) would test.
    pub fn values<'a>(&self, payload: &'a Payload, mut visit: impl FnMut(&'a Value)) {
        self.any_value(payload, |value| {
            visit(value);
            false
        });
    }

    /// [Merges](merge_fields) `fields` into every object that the path leads to. What is missing or
    /// of the wrong type on the way becomes an empty object or array; arrays never grow.
    ///
    /// A path with `[]` multiplies what it writes, so this stops, with `payload` half changed, once
    /// that is more than a document may hold.
    pub fn merge_fields(&self, payload: &mut Payload, fields: &Payload) -> Result<()> {
        let start = payload.entry(&self.field).or_insert(Value::Null);
        // The braces are not written where there is an object already.
        Merger { fields, size: json_size(fields) - 2, written: 0 }.merge(start, &self.below)
    }

    /// Removes the fields that the path leads to. A final `[]` empties the array, and a final index
    /// does nothing, since a repeat would remove another element.
    pub fn remove(&self, payload: &mut Payload) {
        if self.below.is_empty() {
            payload.remove(&self.field);
        } else if let Some(value) = payload.get_mut(&self.field) {
            remove(value, &self.below);
        }
    }
}

/// Sets each of `fields` in `object`. A null removes the field.
pub fn merge_fields(object: &mut Payload, fields: &Payload) {
    for (name, value) in fields {
        match value {
            Value::Null => object.remove(name),
            _ => object.insert(name.clone(), value.clone()),
        };
    }
}

fn any<'a>(value: &'a Value, steps: &[Step], test: &mut impl FnMut(&'a Value) -> bool) -> bool {
    let Some((step, rest)) = steps.split_first() else { return test(value) };
    let children = match (step, value) {
        (Step::Key(key), Value::Object(map)) => map.get(key).map(std::slice::from_ref),
        (_, Value::Array(items)) => items.get(step.span(items.len())),
        _ => None,
    };
    children.unwrap_or_default().iter().any(|child| any(child, rest, test))
}

struct Merger<'a> {
    fields: &'a Payload,
    size: usize,
    written: usize,
}

impl Merger<'_> {
    fn merge(&mut self, value: &mut Value, steps: &[Step]) -> Result<()> {
        match (steps, value) {
            ([], Value::Object(map)) => {
                self.charge(self.size).map(|()| merge_fields(map, self.fields))
            }
            ([Step::Key(key), rest @ ..], Value::Object(map)) => {
                self.charge(key.len())?;
                self.merge(map.entry(key).or_insert(Value::Null), rest)
            }
            ([] | [Step::Key(_), ..], other) => {
                *other = Payload::new().into();
                self.merge(other, steps)
            }
            ([step, rest @ ..], Value::Array(items)) => {
                let span = step.span(items.len());
                items[span].iter_mut().try_for_each(|item| self.merge(item, rest))
            }
            (_, other) => {
                *other = Value::Array(Vec::new());
                Ok(())
            }
        }
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.written += bytes;
        limits::check_bytes("what the update writes", self.written, limits::VALUE_BYTES)
    }
}

fn remove(value: &mut Value, steps: &[Step]) {
    match (steps, value) {
        ([Step::Key(key)], Value::Object(map)) => _ = map.remove(key),
        ([Step::Each], Value::Array(items)) => items.clear(),
        ([Step::Key(key), rest @ ..], Value::Object(map)) => {
            map.get_mut(key).into_iter().for_each(|child| remove(child, rest));
        }
        ([step, rest @ ..], Value::Array(items)) => {
            let span = step.span(items.len());
            items[span].iter_mut().for_each(|item| remove(item, rest));
        }
        _ => {}
    }
}

impl Step {
    /// The positions that this step picks in an array of `length` elements.
    fn span(&self, length: usize) -> std::ops::Range<usize> {
        match *self {
            Self::Each => 0..length,
            Self::Index(index) if index < length as u64 => index as usize..index as usize + 1,
            _ => 0..0,
        }
    }
}

impl FromStr for FieldPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let path = parse(text).ok_or_else(|| {
            let shown: String = text.chars().take(64).collect();
            Error::invalid(format!(
                "{shown:?} is not a field path; write it like a.b, a[0].b or a[].b, with double \
                 quotes around a name that holds a dot or a bracket"
            ))
        })?;
        limits::check_count("the depth of a field path", 1 + path.below.len(), limits::NESTING)?;
        Ok(path)
    }
}

/// Stops early once the path is too deep to be accepted.
fn parse(text: &str) -> Option<FieldPath> {
    let (field, mut rest) = key(text)?;
    let mut below = Vec::new();
    while !rest.is_empty() && below.len() < limits::NESTING {
        let (step, after) = match rest.strip_prefix('.') {
            Some(after) => key(after).map(|(key, after)| (Step::Key(key), after))?,
            None => match rest.strip_prefix('[')?.split_once(']')? {
                ("", after) => (Step::Each, after),
                (index, _) if index.starts_with('+') => return None,
                (index, after) => (Step::Index(index.parse().ok()?), after),
            },
        };
        below.push(step);
        rest = after;
    }
    Some(FieldPath { field, below })
}

fn key(text: &str) -> Option<(String, &str)> {
    let (key, rest) = match text.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => Some(text.split_at(text.find(['.', '[', ']', '"']).unwrap_or(text.len())))
            .filter(|(key, _)| !key.is_empty())?,
    };
    Some((key.to_owned(), rest))
}
