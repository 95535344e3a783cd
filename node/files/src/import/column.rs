//! The type of a table's column. It follows from all of its cells, so that a filter means the same
//! for every row; a column that is not wholly of one type stays text.

use chrono::NaiveDate;
use clewdb_protocol::{Error, Result};
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::number::{self, Decimal, is_missing};
use crate::read::{Place, excerpt};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    Text,
    Bool,
    Number(Decimal),
    /// Numbers that are all whole, though pandas writes them as `1999.0` if the column has a gap.
    Whole,
    /// Arrays and objects.
    Json,
}

impl ColumnType {
    /// The value of a cell, or `None` if it has none. One that does not fit is kept as text.
    pub fn read(self, text: String) -> Option<Value> {
        let value = match self {
            _ if text.is_empty() => return None,
            Self::Text => None,
            _ if is_missing(&text) => return None,
            Self::Bool => truth(&text).map(Value::from),
            Self::Number(decimal) => number::parse(&text, decimal).map(Value::from),
            Self::Whole => whole(&text)
                .map(Value::from)
                .or_else(|| number::parse(&text, Decimal::Point).map(Value::from)),
            Self::Json => serde_json::from_str(&text).ok(),
        };
        Some(value.unwrap_or(Value::String(text)))
    }
}

/// A cell to show in a message.
#[derive(Debug)]
struct Example(Place, String);

/// Counts of the cells that fit each type.
#[derive(Debug, Default)]
pub struct Column {
    cells: u64,
    bools: u64,
    jsons: u64,
    point_numbers: u64,
    comma_numbers: u64,
    wholes: u64,
    /// Amounts such as `$5` and dates such as `31/01/2024`, which no range filter matches.
    lookalikes: u64,
    /// The first number with a comma in it, and the first with a point.
    with_comma: Option<Example>,
    with_point: Option<Example>,
    /// The first cell that is no number.
    stray: Option<Example>,
}

impl Column {
    pub fn observe(&mut self, text: &str, place: Place) {
        if is_missing(text) {
            return;
        }
        // Once one cell is not JSON, the long ones after it need not be parsed.
        let is_json = self.jsons == self.cells
            && text.starts_with(['[', '{'])
            && serde_json::from_str::<IgnoredAny>(text).is_ok();
        let [point, comma] =
            [Decimal::Point, Decimal::Comma].map(|mark| number::parse(text, mark).is_some());
        self.cells += 1;
        self.wholes += u64::from(point && whole(text).is_some());
        self.lookalikes += u64::from(is_amount(text) || is_local_date(text));
        self.jsons += u64::from(is_json);
        self.bools += u64::from(truth(text).is_some());
        self.point_numbers += u64::from(point);
        self.comma_numbers += u64::from(comma);
        let example = match () {
            () if !point && !comma => &mut self.stray,
            () if text.contains(',') => &mut self.with_comma,
            () if text.contains('.') => &mut self.with_point,
            () => return,
        };
        example.get_or_insert_with(|| Example(place, excerpt(text)));
    }

    /// The decimal mark, if its numbers can be read in only one way.
    pub fn evident_mark(&self) -> Option<Decimal> {
        match (self.fits(Decimal::Point), self.fits(Decimal::Comma)) {
            (true, false) => Some(Decimal::Point),
            // Points alone may be those of an IP address.
            (false, true) => self.with_comma.as_ref().map(|_| Decimal::Comma),
            _ => None,
        }
    }

    /// `given` is the user's decimal mark, and `usual` the one that the other columns show.
    pub fn decide(
        &self,
        name: &str,
        given: Option<Decimal>,
        usual: Option<Decimal>,
        delimiter: u8,
    ) -> Result<ColumnType> {
        let ambiguous = |Example(place, text): &Example| {
            Err(Error::invalid(format!(
                "{place}: {text} in the column {name:?} can be read in more than one way; pass \
                 --decimal point (1,234.5), --decimal comma (1.234,5) or --string-field {name:?}"
            )))
        };
        let number =
            |mark| Ok(if self.fits(mark) { ColumnType::Number(mark) } else { ColumnType::Text });
        match (given, self.evident_mark(), &self.with_comma, &self.with_point) {
            _ if self.cells == 0 => Ok(ColumnType::Text),
            _ if self.bools == self.cells => Ok(ColumnType::Bool),
            _ if self.jsons == self.cells => Ok(ColumnType::Json),
            _ if self.wholes == self.cells && given != Some(Decimal::Comma) => {
                Ok(ColumnType::Whole)
            }
            (Some(mark), ..) => number(mark),
            // Where commas part the cells, "3,5" is as likely to be a list.
            (_, Some(Decimal::Comma), Some(example), _) if delimiter == b',' => ambiguous(example),
            (_, Some(mark), ..) => number(mark),
            _ if !self.fits(Decimal::Point) => Ok(ColumnType::Text),
            _ if let Some(mark) = usual => number(mark),
            (.., Some(example), _) => ambiguous(example),
            (.., Some(example)) if delimiter == b';' => ambiguous(example),
            _ => number(Decimal::Point),
        }
    }

    /// Why a column that is mostly numbers or dates is stored as text.
    pub fn remark(&self, name: &str) -> Option<String> {
        let numbers = self.point_numbers.max(self.comma_numbers) + self.lookalikes;
        let Example(place, text) = self.stray.as_ref().or(self.with_comma.as_ref())?;
        (numbers * 2 > self.cells).then(|| {
            format!(
                "the column {name:?} is stored as text, not as numbers or dates: {place} has {text}"
            )
        })
    }

    /// Why ids that are whole numbers, written as pandas writes floats, are stored as text.
    pub fn remark_on_ids(&self) -> Option<String> {
        let Example(place, id) = self.with_point.as_ref().filter(|_| self.wholes == self.cells)?;
        Some(format!("{place} has the id {id}, which is stored as text; for a number, drop the .0"))
    }

    fn fits(&self, mark: Decimal) -> bool {
        let numbers = if mark == Decimal::Point { self.point_numbers } else { self.comma_numbers };
        self.cells > 0 && numbers == self.cells
    }
}

fn whole(text: &str) -> Option<i64> {
    let digits = text.strip_suffix(".0").unwrap_or(text);
    digits.parse().ok().filter(|number: &i64| number.to_string() == digits)
}

fn is_amount(text: &str) -> bool {
    let bare = text.trim_matches(['$', '€', '£', '¥', '%']);
    bare.len() < text.len() && bare.trim().replace(',', "").parse::<f64>().is_ok()
}

fn is_local_date(text: &str) -> bool {
    const LONGEST: usize = "September 30, 2024".len();
    const NAMED_MONTHS: [&str; 3] = ["%d %B %Y", "%d-%B-%Y", "%B %d, %Y"];
    if text.len() > LONGEST {
        return false;
    }
    let parts: Vec<_> = text.split(['/', '.']).take(4).collect();
    let is_numeric = parts.len() == 3
        && parts.iter().all(|part| part.parse::<u16>().is_ok())
        && (parts[0].len() == 4 || parts[2].len() == 4);
    is_numeric || NAMED_MONTHS.iter().any(|form| NaiveDate::parse_from_str(text, form).is_ok())
}

fn truth(text: &str) -> Option<bool> {
    [true, false]
        .into_iter()
        .find(|&truth| text.eq_ignore_ascii_case(if truth { "true" } else { "false" }))
}
