//! The constructors of [`Filter`]. Each only writes JSON; the parser judges it.

use std::ops::{Bound, Not, RangeBounds};

use serde_json::{Value, json};

use super::Filter;
use crate::{DocId, Payload};

/// A `path` is written as `address.city`, `tags[0]`, `authors[].name` or `"dotted.name"`. Where it
/// leads to an array, a condition on values holds if it holds for any element.
impl Filter {
    /// The field equals a string, an integer or a boolean.
    pub fn equals(path: impl Into<String>, value: impl Into<Value>) -> Self {
        Self::matching(path, "value", value.into())
    }

    /// The field equals one of `values`.
    pub fn one_of(
        path: impl Into<String>,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        Self::matching(path, "any", Value::from_iter(values))
    }

    /// The field has a value, other than null, that is not one of `values`.
    pub fn except(
        path: impl Into<String>,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        Self::matching(path, "except", Value::from_iter(values))
    }

    /// The field lies in a range of finite numbers, or of dates such as `"2024-05-01T12:00:00Z"`.
    pub fn range<T: Clone + Into<Value>>(
        path: impl Into<String>,
        range: impl RangeBounds<T>,
    ) -> Self {
        Self::field(path, "range", bounds(&range))
    }

    /// The field is a string with all the words of `words`, in any order and letter case.
    pub fn text(path: impl Into<String>, words: impl Into<String>) -> Self {
        Self::matching(path, "text", words.into().into())
    }

    /// The field is a string with at least one of the words of `words`.
    pub fn text_any(path: impl Into<String>, words: impl Into<String>) -> Self {
        Self::matching(path, "text_any", words.into().into())
    }

    /// The field is a string in which the words of `phrase` follow each other.
    pub fn phrase(path: impl Into<String>, phrase: impl Into<String>) -> Self {
        Self::matching(path, "phrase", phrase.into().into())
    }

    /// The field is a string that starts with exactly `prefix`.
    pub fn prefix(path: impl Into<String>, prefix: impl Into<String>) -> Self {
        Self::matching(path, "prefix", prefix.into().into())
    }

    /// The field is a string that contains exactly `part`.
    pub fn substring(path: impl Into<String>, part: impl Into<String>) -> Self {
        Self::matching(path, "substring", part.into().into())
    }

    /// The number of the field's values lies in `range`. A missing or null field has none.
    pub fn values_count(path: impl Into<String>, range: impl RangeBounds<u64>) -> Self {
        Self::field(path, "values_count", bounds(&range))
    }

    /// The field is null, or an array that holds a null.
    pub fn is_null(path: impl Into<String>) -> Self {
        Self::leaf(json!({ "is_null": { "key": path.into() } }))
    }

    /// The field is missing, null or an empty array.
    pub fn is_empty(path: impl Into<String>) -> Self {
        Self::leaf(json!({ "is_empty": { "key": path.into() } }))
    }

    /// The document's id is one of `ids`.
    pub fn has_id(ids: impl IntoIterator<Item = impl Into<DocId>>) -> Self {
        Self::leaf(object("has_id", ids.into_iter().map(|id| Value::from(id.into())).collect()))
    }

    /// The document has the vector called `name`. The default vector's name is empty.
    pub fn has_vector(name: impl Into<String>) -> Self {
        Self::leaf(object("has_vector", name.into().into()))
    }

    /// One object in the array at `path` matches the whole of `filter`.
    pub fn nested(path: impl Into<String>, filter: Self) -> Self {
        let mut nested = object("filter", filter.into_json());
        nested["key"] = path.into().into();
        Self::leaf(object("nested", nested))
    }

    /// Every one of `filters` matches.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        Self::unchecked(object("must", spliced("must", filters).into()))
    }

    /// At least one of `filters` matches. With no filters, nothing does.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        match spliced("should", filters) {
            // An empty `should` would match everything.
            conditions if conditions.is_empty() => !Self::default(),
            conditions => Self::unchecked(object("should", conditions.into())),
        }
    }

    /// At least `count` of `filters` match. `count` is 1 or more.
    pub fn at_least(count: usize, filters: impl IntoIterator<Item = Self>) -> Self {
        let mut clause = object("conditions", filters.into_iter().map(Self::unwrapped).collect());
        clause["min_count"] = count.into();
        Self::unchecked(object("min_should", clause))
    }

    /// Both filters match.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self::all([self, other])
    }

    /// Either filter matches.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self::any([self, other])
    }

    fn matching(path: impl Into<String>, how: &str, operand: Value) -> Self {
        Self::field(path, "match", object(how, operand))
    }

    fn field(path: impl Into<String>, test: &str, operand: Value) -> Self {
        let mut condition = object(test, operand);
        condition["key"] = path.into().into();
        Self::leaf(condition)
    }

    fn leaf(condition: Value) -> Self {
        Self::unchecked(object("must", vec![condition].into()))
    }

    /// The JSON of this filter as a condition, without a `must` around a single one.
    fn unwrapped(self) -> Value {
        let mut json = self.into_json();
        match sole_clause(&mut json, "must").map(Vec::as_mut_slice) {
            Some([condition]) => condition.take(),
            _ => json,
        }
    }
}

/// `!filter` matches the documents that `filter` does not.
impl Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self::unchecked(object("must_not", vec![self.unwrapped()].into()))
    }
}

fn object(name: &str, value: Value) -> Value {
    Payload::from_iter([(name.to_owned(), value)]).into()
}

fn sole_clause<'a>(json: &'a mut Value, clause: &str) -> Option<&'a mut Vec<Value>> {
    let map = json.as_object_mut().filter(|map| map.len() == 1)?;
    map.get_mut(clause)?.as_array_mut().filter(|conditions| !conditions.is_empty())
}

/// Lifts out the conditions of filters that are themselves one `clause`, so that a long chain of
/// `and` or `or` stays flat.
fn spliced(clause: &str, filters: impl IntoIterator<Item = Filter>) -> Vec<Value> {
    let mut conditions = Vec::new();
    for mut json in filters.into_iter().map(Filter::unwrapped) {
        match sole_clause(&mut json, clause) {
            Some(inner) => conditions.append(inner),
            None => conditions.push(json),
        }
    }
    conditions
}

fn bounds<T: Clone + Into<Value>>(range: &impl RangeBounds<T>) -> Value {
    let mut json = Payload::new();
    for (bound, open, closed) in
        [(range.start_bound(), "gt", "gte"), (range.end_bound(), "lt", "lte")]
    {
        let (name, value) = match bound {
            Bound::Excluded(value) => (open, value.clone().into()),
            Bound::Included(value) => (closed, value.clone().into()),
            Bound::Unbounded => continue,
        };
        // NaN and the infinities become null, which would read as no bound at all.
        json.insert(name.to_owned(), if value.is_null() { "NaN".into() } else { value });
    }
    json.into()
}
