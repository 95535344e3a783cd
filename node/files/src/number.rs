//! Numbers as tables spell them. Text that would not survive as a number, such as `007`, is none.

use serde_json::{Number, Value};

/// The mark before a number's fraction. The other one may group thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// Whether a cell is how a spreadsheet, R, pandas or a database writes "no number".
pub fn is_missing(text: &str) -> bool {
    const MARKS: [&str; 16] = [
        "",
        "-",
        "na",
        "n/a",
        "nan",
        "none",
        "null",
        "\\n",
        "inf",
        "-inf",
        "infinity",
        "-infinity",
        "#n/a",
        "#div/0!",
        "#value!",
        "#ref!",
    ];
    MARKS.iter().any(|mark| text.trim().eq_ignore_ascii_case(mark))
}

pub fn parse(text: &str, decimal: Decimal) -> Option<Number> {
    let (mark, thousands) = match decimal {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    };
    let text = text.trim();
    let (sign, text) = text.strip_prefix(['-', '\u{2212}']).map_or(("", text), |rest| ("-", rest));
    if !text.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    let (digits, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let (whole, fraction) = digits.split_once(mark).map_or((digits, None), |(a, b)| (a, Some(b)));
    // Without a mark or a sign, "12e3" is more often a code than 12,000.
    if fraction.is_none() && !exponent.is_empty() && !exponent.contains(['+', '-']) {
        return None;
    }
    let groups: Vec<_> = whole.split([thousands, '\u{a0}', '\u{202f}', '\'', '\u{2019}']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    if groups.len() > 1 && !is_grouped {
        return None;
    }
    let whole = if whole.is_empty() { "0".to_owned() } else { groups.concat() };
    let fraction = fraction.map(|digits| format!(".{digits}")).unwrap_or_default();
    let is_whole = fraction.is_empty() && exponent.is_empty();
    // JSON's grammar refuses leading zeros, and a whole number that becomes a float lost digits.
    let number: Number = format!("{sign}{whole}{fraction}{exponent}").parse().ok()?;
    (!(is_whole && number.is_f64())).then_some(number)
}

/// The JSON number that prints as `number` does: 0.1, not 0.10000000149.
pub fn from_f32(number: f32) -> Value {
    number.to_string().parse::<f64>().map_or(Value::Null, Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, decimal: Decimal) -> Option<String> {
        parse(text, decimal).map(|number| number.to_string())
    }

    #[test]
    fn marks_and_groups_follow_the_style() {
        for (text, point, comma) in [
            ("9007199254740993", Some("9007199254740993"), Some("9007199254740993")),
            ("1,234", Some("1234"), Some("1.234")),
            ("-1,234.5", Some("-1234.5"), None),
            ("1.234,5", None, Some("1234.5")),
            ("1\u{a0}234,5", None, Some("1234.5")),
            ("0.125", Some("0.125"), None),
            (".5", Some("0.5"), None),
            ("1.5E+02", Some("150.0"), None),
        ] {
            assert_eq!(read(text, Decimal::Point).as_deref(), point, "{text}");
            assert_eq!(read(text, Decimal::Comma).as_deref(), comma, "{text}");
        }
    }

    #[test]
    fn codes_are_not_numbers() {
        for text in ["007", "+4420", "12e3", "123456789012345678901", "1.2.3", "1e+999", ".", "1 2"]
        {
            assert_eq!(read(text, Decimal::Point), None, "{text}");
        }
    }
}
