//! Vectors as programs print them: JSON, NumPy, PyTorch, PostgreSQL, or bare numbers.
//!
//! Text is rounded to `f32` in one step, so a float that was printed in full comes back bit for bit.

use std::borrow::Cow;

use clewdb_protocol::{Error, Result, limits};
use serde_json::Value;

use super::number::is_missing;
use super::read::{Cell, excerpt};

/// Numbers without brackets may be a date or a phone number, unless there are this many.
const BARE_NUMBERS: usize = 8;
/// How many numbers are parsed to tell a vector from other lists.
const PROBED_NUMBERS: usize = 3;

/// Whether a field's name says that it holds a vector.
pub fn is_named_as_vector(name: &str) -> bool {
    let name = name.to_lowercase();
    name.contains("vector") || name.contains("embedding") || matches!(&*name, "vec" | "emb")
}

/// The length of the vector that the field seems to hold. It is cheap, and does not promise that
/// [`parse`] will succeed.
pub fn apparent_length(name: &str, cell: &Cell) -> Option<usize> {
    let text = match cell {
        Cell::Floats(vector) => return Some(vector.len()),
        Cell::Typed(Value::Array(items)) => {
            return items.first()?.is_number().then_some(items.len());
        }
        _ => spelling(cell)?,
    };
    let list = List::new(&text);
    let mut tokens = list.tokens();
    // Lists of numerals in quotation marks are more often tags or codes.
    let is_number = |token: &str| {
        list.number(token).is_some() && (!token.starts_with('"') || is_named_as_vector(name))
    };
    let mut length = 0;
    for token in tokens.by_ref().take(PROBED_NUMBERS) {
        length += (is_number(token) || (length > 0 && token == "...")).then_some(1)?;
    }
    if !list.bracketed {
        length += tokens.try_fold(0, |count, token| is_number(token).then_some(count + 1))?;
        let fewest = if is_named_as_vector(name) { 2 } else { BARE_NUMBERS };
        return (length >= fewest).then_some(length);
    }
    Some(length + tokens.count()).filter(|&length| length > 0)
}

/// The vector in a cell, or `None` if the cell is blank, null or an empty list.
pub fn parse(cell: Cell) -> Result<Option<Vec<f32>>> {
    let not_number = |at: usize, token: &str| {
        Error::invalid(match token {
            "..." => {
                "the vector was shortened with \"...\" when it was printed, so its numbers are \
                      lost; save it again from array.tolist()"
                    .to_owned()
            }
            _ => format!("number {at} of the vector is {}, not a finite number", excerpt(token)),
        })
    };
    let vector: Vec<f32> = match cell {
        _ if cell.is_absent() => return Ok(None),
        Cell::Floats(vector) => vector,
        Cell::Typed(Value::Array(items)) => {
            let number = |(at, item): (_, &Value)| {
                item.as_f64().map(|n| n as f32).ok_or_else(|| not_number(at, &item.to_string()))
            };
            items.iter().enumerate().map(number).collect::<Result<_>>()?
        }
        _ => {
            let text =
                spelling(&cell).ok_or_else(|| Error::invalid("it is not a list of numbers"))?;
            if is_missing(&text) {
                return Ok(None);
            }
            let list = List::new(&text);
            let number = |(at, token)| list.number(token).ok_or_else(|| not_number(at, token));
            let tokens = list.tokens().take(limits::DIMENSIONS + 1);
            tokens.enumerate().map(number).collect::<Result<_>>()?
        }
    };
    if vector.len() > limits::DIMENSIONS {
        let limit = limits::DIMENSIONS;
        return Err(Error::invalid(format!("the vector is over the limit of {limit} numbers")));
    }
    Ok(Some(vector).filter(|vector| !vector.is_empty()))
}

fn spelling(cell: &Cell) -> Option<Cow<'_, str>> {
    match cell {
        Cell::Json(raw) if raw.get().starts_with('[') => Some(raw.get().into()),
        Cell::Json(raw) => serde_json::from_str::<String>(raw.get()).ok().map(Cow::from),
        Cell::Text(text) | Cell::Typed(Value::String(text)) => Some(text.into()),
        Cell::Typed(_) | Cell::Floats(_) => None,
    }
}

/// The text between a vector's brackets.
struct List<'a> {
    inner: &'a str,
    bracketed: bool,
    /// Whether commas are decimal marks, with spaces or semicolons between the numbers.
    decimal_commas: bool,
}

impl<'a> List<'a> {
    fn new(text: &'a str) -> Self {
        let mut text = text.trim();
        let calls = ["array(", "np.array(", "tensor("];
        if let Some(arguments) = calls.iter().find_map(|call| text.strip_prefix(call)) {
            text = arguments.rfind(']').map_or(text, |end| &arguments[..=end]);
        }
        let unwrapped = |text: &'a str| {
            let pairs = [('[', ']'), ('{', '}'), ('(', ')')];
            pairs.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))
        };
        let outer = unwrapped(text).map(str::trim);
        // A matrix of one row has two pairs.
        let inner = outer.map_or(text, |outer| unwrapped(outer).unwrap_or(outer));
        let is_one_number = |word: &str| !word.ends_with(',') && word.matches(',').count() < 2;
        let decimal_commas = inner.contains(';')
            || (!inner.contains('.')
                && inner.contains(' ')
                && inner
                    .split_whitespace()
                    .all(|word| !word.starts_with(',') && is_one_number(word)));
        Self { inner, bracketed: outer.is_some(), decimal_commas }
    }

    /// A gap between two commas is an empty token, which is no number.
    fn tokens(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let separator = if self.decimal_commas { ';' } else { ',' };
        self.inner.trim_end().split_terminator(separator).flat_map(|piece| {
            let mut words = piece.split_ascii_whitespace();
            std::iter::once(words.next().unwrap_or_default()).chain(words)
        })
    }

    fn number(&self, token: &str) -> Option<f32> {
        token.parse().ok().or_else(|| {
            // NumPy 2 prints the items of a list as `np.float32(0.5)`.
            let call = token.strip_prefix("np.").and_then(|call| call.strip_suffix(')'));
            let token = call.and_then(|call| call.split_once('(')).map_or(token, |(_, n)| n);
            token.trim_matches('"').replace(',', ".").parse().ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Cell {
        Cell::Text(text.to_owned())
    }

    #[test]
    fn every_spelling_gives_the_same_vector() {
        for spelling in [
            "[0.5,-1,2.25]",
            "[ 0.5 , -1.0 , 225e-2 ]",
            "[ 0.5  -1.\n  2.25]",
            "[[ 5.00e-01 -1.00e+00  2.25e+00]]",
            "array([ 0.5 , -1.  ,  2.25], dtype=float32)",
            "tensor([ 0.5000, -1.0000,  2.2500], device='cuda:0')",
            "[np.float32(0.5), np.float32(-1.0), np.float32(2.25)]",
            "{0.5,-1,2.25}",
            "(0.5, -1, 2.25,)",
            "0.5 -1 2.25",
            "0.5,-1,2.25",
            "[0,5; -1; 2,25]",
            "[0,5 -1 2,25]",
            "[\"0.5\", \"-1\", \"2.25\"]",
        ] {
            assert_eq!(apparent_length("embedding", &text(spelling)), Some(3), "{spelling}");
            assert_eq!(parse(text(spelling)).unwrap(), Some(vec![0.5, -1.0, 2.25]), "{spelling}");
        }
    }

    #[test]
    fn damaged_vectors_are_refused_and_not_shortened() {
        for spelling in ["[0.1 0.2 ... 0.9]", "[1,,2]", "[1, 2", "[[1, 2], [3, 4]]", "[1, null]"] {
            assert!(parse(text(spelling)).is_err(), "{spelling}");
        }
    }

    #[test]
    fn ordinary_text_is_no_vector() {
        for other in ["[1] Smith, 2020", "020 7946 0958", "12,5", "[\"1\", \"2\"]", "[]", "{}"] {
            assert_eq!(apparent_length("note", &text(other)), None, "{other}");
        }
    }
}
