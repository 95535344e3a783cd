//! Document ids in files. An id keeps its spelling: what is not a plain unsigned number is text.

use clewdb_protocol::{DocId, Error, Result};
use serde_json::Value;

use super::read::{Cell, excerpt};

/// Whole floats below this were never rounded.
const EXACT_FLOATS: f64 = (1u64 << 53) as f64;

/// Whether JSON text is a whole number, of any size.
pub fn is_integer(json: &str) -> bool {
    json.strip_prefix('-').unwrap_or(json).bytes().all(|byte| byte.is_ascii_digit())
}

pub fn parse(cell: Cell) -> Result<DocId> {
    match cell {
        Cell::Text(text) => from_text(text),
        Cell::Json(raw) if is_integer(raw.get()) => from_text(raw.get().to_owned()),
        Cell::Json(raw) => from_value(serde_json::from_str(raw.get()).unwrap_or_default()),
        Cell::Typed(value) => from_value(value),
        Cell::Floats(_) => Err(Error::invalid("a list cannot be an id; see --id-field")),
    }
}

fn from_text(text: String) -> Result<DocId> {
    let is_rounded = text.split_once("E+").is_some_and(|(digits, power)| {
        power.parse::<u8>().is_ok_and(|power| power > 10)
            && digits.replace(',', ".").parse::<f64>().is_ok()
    });
    match text.parse::<u64>() {
        Ok(number) if number.to_string() == text => Ok(number.into()),
        _ if text.is_empty() => Err(Error::invalid("the id is empty")),
        _ if is_rounded => Err(Error::invalid(format!(
            "the id {} was rounded by a spreadsheet; export the column again as text",
            excerpt(&text)
        ))),
        _ => Ok(text.into()),
    }
}

fn from_value(value: Value) -> Result<DocId> {
    // Pandas turns a column of whole numbers into floats; MongoDB wraps its ids in an object.
    let whole = value.as_f64().filter(|n| n.fract() == 0.0 && (0.0..EXACT_FLOATS).contains(n));
    match (whole, value.get("$oid")) {
        (Some(number), _) => Ok(DocId::Number(number as u64)),
        (_, Some(inner)) => DocId::try_from(inner),
        _ if value.is_i64() => from_text(value.to_string()),
        _ => DocId::try_from(&value),
    }
}
