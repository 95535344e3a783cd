//! Paths into a payload, and what they lead to in its text.

use std::str::FromStr;
use std::sync::Arc;

use crate::json::{Json, Lookup};
use crate::{Error, Result, limits};

/// One step of a [`FieldPath`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    /// `.name` or `."name"`: a field of an object.
    Key(Arc<str>),
    /// `[3]`: one element of an array.
    Index(u64),
    /// `[]`: every element of an array.
    Each,
}

/// A path such as `authors[].address."post.code"`. Its first step is always a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FieldPath {
    field: Arc<str>,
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

    /// This path, continued by `inner`, to be looked up among a schema's. It ends where it is deeper
    /// than any of those, and shares its names, so that it is cheap whatever a filter holds.
    #[must_use]
    pub fn join(&self, inner: &Self) -> Self {
        let mut joined = self.clone();
        joined.below.extend(inner.steps().take(limits::NESTING.saturating_sub(self.below.len())));
        joined
    }

    /// Whether `test` holds for anything that the path leads to. An array is passed whole.
    pub fn any<'a>(
        &self,
        payload: &dyn Lookup<'a>,
        mut test: impl FnMut(Json<'a>) -> bool,
    ) -> bool {
        payload.field(&self.field).is_some_and(|value| any(value, &self.below, &mut test))
    }

    /// Like [`any`](Self::any), but an array stands for its elements, one level deep.
    pub fn any_value<'a>(
        &self,
        payload: &dyn Lookup<'a>,
        mut test: impl FnMut(Json<'a>) -> bool,
    ) -> bool {
        self.any(payload, |found| match found.is_array() {
            true => found.elements().any(&mut test),
            false => test(found),
        })
    }

    /// Visits every value that [`any_value`](Self::any_value) would test.
    pub fn values<'a>(&self, payload: &dyn Lookup<'a>, mut visit: impl FnMut(Json<'a>)) {
        self.any_value(payload, |value| {
            visit(value);
            false
        });
    }

    /// How many bytes a walk reads in `payload`, at most.
    pub fn work<'a>(&self, payload: &dyn Lookup<'a>) -> usize {
        let walk = |value: Json<'_>| value.text().len() * (1 + self.below.len());
        payload.work() + payload.field(&self.field).map_or(0, walk)
    }
}

fn any<'a>(value: Json<'a>, steps: &[Step], test: &mut impl FnMut(Json<'a>) -> bool) -> bool {
    let Some((step, rest)) = steps.split_first() else { return test(value) };
    let child = match step {
        Step::Each => return value.elements().any(|element| any(element, rest, test)),
        Step::Key(key) => value.get(key),
        Step::Index(index) => usize::try_from(*index).ok().and_then(|at| value.elements().nth(at)),
    };
    child.is_some_and(|child| any(child, rest, test))
}

impl Step {
    /// Whether this step leads to the element of an array at position `at`.
    pub(super) fn picks(&self, at: u64) -> bool {
        matches!(self, Self::Each) || *self == Self::Index(at)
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

fn key(text: &str) -> Option<(Arc<str>, &str)> {
    let (key, rest) = match text.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => Some(text.split_at(text.find(['.', '[', ']', '"']).unwrap_or(text.len())))
            .filter(|(key, _)| !key.is_empty())?,
    };
    Some((key.into(), rest))
}
