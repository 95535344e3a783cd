//! JSON that is wide, deep or long, in sizes up to each limit and past it.

use clewdb::limits::{NESTING, VALUE_BYTES};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::rig::list;

/// The ids of the points that every run starts with.
pub const POINTS: usize = 12_000;

pub struct Shapes(pub StdRng);

impl Shapes {
    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Just within `limit`, just past it, far past it, or of any magnitude below it.
    pub fn size(&mut self, limit: usize) -> usize {
        match self.below(10) {
            0 | 1 => limit - limit / 64,
            2 => limit + 1,
            3 => 2 * limit,
            _ => (limit as f64).powf(self.0.random_range(0.3..1.0)) as usize,
        }
    }

    /// Up to `limit` items or past it, but not far past what a body may hold.
    pub fn many(&mut self, limit: usize, item: impl Fn(usize) -> String) -> String {
        let (count, mut text) = (self.size(limit), "[".to_owned());
        for number in 0..count {
            text += if number > 0 { "," } else { "" };
            text += &item(number);
            if text.len() > 5 * VALUE_BYTES {
                break;
            }
        }
        text + "]"
    }

    /// A payload of about `limit` bytes or fewer, as a rule.
    pub fn payload(&mut self, limit: usize) -> String {
        let bytes = self.size(limit);
        let numbered =
            |each: usize, item: fn(usize) -> String| Vec::from_iter((0..bytes / each).map(item));
        match self.below(9) {
            0 => format!(r#"{{"z":{}}}"#, list(r#"{"a":0}"#, bytes / 8)),
            1 => format!(r#"{{"z":{}}}"#, list(self.one_of(&["0", "[]", "{}", "\"\""]), bytes / 3)),
            2 => format!(r#"{{"z":{}}}"#, list("1e15", bytes / 19)),
            3 => format!(r#"{{"z":[{}]}}"#, numbered(14, |n| format!(r#"{{"a":{n}}}"#)).join(",")),
            4 => format!(
                "{{{}}}",
                numbered(12, |n| format!(r#""{}":0"#, n * 7919 % 9_999_991)).join(",")
            ),
            5 => format!(r#"{{"text":"{}"}}"#, numbered(9, |n| format!("w{n}")).join(" ")),
            6 => format!(
                r#"{{"text":"{}"}}"#,
                self.one_of(&["ﷺ", "日本語", "a ", "x"]).repeat(bytes / 3)
            ),
            7 => {
                let levels = self.size(NESTING).max(2) - 2;
                let deep = format!("{}0{}", r#"{"a":"#.repeat(levels), "}".repeat(levels));
                format!(r#"{{"z":{}}}"#, list(&deep, bytes / (deep.len() + 1)))
            }
            _ => format!(r#"{{"z":{}{}}}"#, "[".repeat(bytes / 2), "]".repeat(bytes / 2)),
        }
    }

    /// A filter of about `limit` bytes or fewer, as a rule.
    pub fn filter(&mut self, limit: usize) -> String {
        let bytes = if self.below(3) == 0 { 64 } else { self.size(limit) };
        let clause = self.one_of(&["must", "should", "must_not"]);
        let leaf = self.one_of(&[
            r#"{"key":"z[].a","match":{"value":-1}}"#,
            r#"{"key":"n","range":{"gte":5}}"#,
            r#"{"key":"text","match":{"phrase":"no such words"}}"#,
            r#"{"nested":{"key":"z","filter":{"must":[{"key":"a","range":{"lt":0}}]}}}"#,
            r#"{"has_vector":""}"#,
            "{}",
        ]);
        let condition = match self.below(6) {
            0 => format!(r#"{{"has_id":{}}}"#, list("0", bytes / 2)),
            1 => format!(r#"{{"key":"n","match":{{"any":{}}}}}"#, list(r#""a""#, bytes / 4)),
            2 => format!(r#"{{"key":"text","match":{{"phrase":"{}"}}}}"#, "a ".repeat(bytes / 2)),
            3 => {
                let levels = self.size(NESTING / 2);
                format!("{}{leaf}{}", r#"{"must":["#.repeat(levels), "]}".repeat(levels))
            }
            4 => {
                let path = format!(r#"{{"is_empty":{{"key":"{}"}}}}"#, self.path());
                return format!(r#"{{"{clause}":{}}}"#, list(&path, 1 + bytes / path.len()));
            }
            _ => return format!(r#"{{"{clause}":{}}}"#, list(leaf, 1 + bytes / leaf.len())),
        };
        format!(r#"{{"{clause}":[{condition}]}}"#)
    }

    pub fn path(&mut self) -> String {
        match self.below(3) {
            0 => vec!["a"; self.size(NESTING).max(1)].join("."),
            _ => self.one_of(&["z[]", "z[].a", "z[0].b", "n", "text"]).into(),
        }
    }
}
