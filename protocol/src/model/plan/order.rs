//! Orders that need no score: by a payload field, or by id.

use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};

use crate::filter::{self, FieldPath, Micros};
use crate::json::{Json, Token};
use crate::model::document::json_size;
use crate::{Error, Result};

/// What a stage that does not score orders its candidates by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sort {
    /// Their ids.
    Id,
    /// A payload field.
    Field(Order),
}

/// An order by the numbers or dates in a payload field. Ties break by id, least first.
///
/// A document with no number or date there is left out. One with several stands at the one that
/// comes first. The path is written as in a [`Filter`](crate::Filter), and a path alone converts to
/// the ascending order.
///
/// ```
/// use clewdb_protocol::{Order, Query};
///
/// let before_may = Query::new().order_by(Order::descending("opened").starting_at("2024-05-01"));
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Order {
    #[doc(hidden)]
    pub path: String,
    #[doc(hidden)]
    pub descending: bool,
    #[doc(hidden)]
    pub start: Option<Value>,
    #[doc(hidden)]
    pub once_per_value: bool,
}

impl Order {
    /// The least value first.
    pub fn ascending(path: impl Into<String>) -> Self {
        Self { path: path.into(), descending: false, start: None, once_per_value: false }
    }

    /// The greatest value first.
    pub fn descending(path: impl Into<String>) -> Self {
        Self { descending: true, ..Self::ascending(path) }
    }

    /// Ignores the values that come before this number or date. An earlier call still holds.
    #[must_use]
    pub fn starting_at(self, value: impl Into<Value>) -> Self {
        let value = value.into();
        let place = |start: &Value| Self::number_of(start).as_ref().map(filter::Number::from);
        let is_stricter = |earlier: &Value| match (place(earlier), place(&value)) {
            (Some(earlier), Some(later)) if self.descending => earlier < later,
            (Some(earlier), Some(later)) => earlier > later,
            // A start that is no number or date is kept, so that the search refuses it.
            (earlier, _) => earlier.is_none(),
        };
        Self { start: self.start.filter(is_stricter).or(Some(value)), ..self }
    }

    /// Gives a document once for each distinct value that it has, as Qdrant does.
    #[must_use]
    pub fn once_per_value(self) -> Self {
        Self { once_per_value: true, ..self }
    }

    /// The number by which `value` sorts: itself, or a date's microseconds since 1970.
    #[doc(hidden)]
    pub fn number_of(value: &Value) -> Option<Number> {
        let date = || Micros::parse(value.as_str()?).map(|Micros(micros)| micros.into());
        value.as_number().cloned().or_else(date)
    }

    /// Like [`number_of`](Self::number_of), for a value in a stored payload.
    #[doc(hidden)]
    pub fn number_in(value: Json<'_>) -> Option<Number> {
        match value.token() {
            Token::Number(number) => Some(number),
            Token::String(text) => Micros::parse(&text).map(|Micros(micros)| micros.into()),
            _ => None,
        }
    }

    /// Checks the path and the start, and returns their size.
    pub(crate) fn validate(&self) -> Result<usize> {
        self.path.parse::<FieldPath>()?;
        if self.start.as_ref().is_some_and(|start| Self::number_of(start).is_none()) {
            return Err(Error::invalid("an order must start from a number or a date"));
        }
        Ok(self.path.len() + json_size(&self.start))
    }
}

impl From<&str> for Order {
    fn from(path: &str) -> Self {
        Self::ascending(path)
    }
}

impl From<String> for Order {
    fn from(path: String) -> Self {
        Self::ascending(path)
    }
}
