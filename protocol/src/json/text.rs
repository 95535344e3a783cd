//! Steps through JSON text without building anything.
//!
//! The text has been checked by whoever made it. On other bytes nothing here panics or loops, but the
//! answers mean nothing.

use std::borrow::Cow;

use serde_json::Number;

/// The text of one JSON value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Json<'a>(&'a [u8]);

/// What a value is, and a scalar's content.
#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    Null,
    Bool(bool),
    Number(Number),
    String(Cow<'a, str>),
    Array,
    Object,
}

impl<'a> Json<'a> {
    pub const NULL: Self = Self(b"null");

    pub fn new(text: &'a [u8]) -> Self {
        Self(text.trim_ascii())
    }

    pub fn text(self) -> &'a [u8] {
        self.0
    }

    pub fn is_null(self) -> bool {
        self.0.starts_with(b"n")
    }

    pub fn is_array(self) -> bool {
        self.0.starts_with(b"[")
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with(b"{")
    }

    pub fn token(self) -> Token<'a> {
        match self.0.first() {
            Some(b'"') => self.as_str().map_or(Token::Null, Token::String),
            Some(b'[') => Token::Array,
            Some(b'{') => Token::Object,
            Some(b't') => Token::Bool(true),
            Some(b'f') => Token::Bool(false),
            Some(b'n') | None => Token::Null,
            Some(_) => serde_json::from_slice(self.0).map_or(Token::Null, Token::Number),
        }
    }

    /// A string's content. It is copied only if it has escapes.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        let inside = self.0.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
        match memchr::memchr(b'\\', inside) {
            None => str::from_utf8(inside).ok().map(Cow::Borrowed),
            Some(_) => serde_json::from_slice(self.0).ok().map(Cow::Owned),
        }
    }

    /// An array's elements. Any other value has none.
    pub fn elements(self) -> impl Iterator<Item = Self> + use<'a> {
        Values(self.0.strip_prefix(b"[").unwrap_or_default())
    }

    /// An object's names, as JSON strings, and their values. Any other value has none.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> + use<'a> {
        let mut values = Values(self.0.strip_prefix(b"{").unwrap_or_default());
        std::iter::from_fn(move || Some((values.next()?, values.next()?)))
    }

    /// The value of an object's member.
    pub fn get(self, name: &str) -> Option<Self> {
        let is_named = |(other, _): &(Self, Self)| other.as_str().is_some_and(|it| it == name);
        self.members().find(is_named).map(|(_, value)| value)
    }

    /// Whether arrays and objects are nested more than `levels` deep.
    pub fn is_deeper_than(self, levels: usize) -> bool {
        // Counting is vectorised, and settles it for most texts.
        self.0.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() > levels
            && measure_container(self.0).1 > levels
    }
}

/// The values, and the names, between the brackets of an array or an object.
struct Values<'a>(&'a [u8]);

impl<'a> Iterator for Values<'a> {
    type Item = Json<'a>;

    #[inline]
    fn next(&mut self) -> Option<Json<'a>> {
        let is_gap = |byte: &u8| matches!(byte, b',' | b':') || byte.is_ascii_whitespace();
        let rest = &self.0[self.0.iter().position(|byte| !is_gap(byte))?..];
        let length = match rest[0] {
            b']' | b'}' => return None,
            b'"' => string_length(rest),
            b'[' | b'{' => measure_container(rest).0,
            _ => (rest.iter().position(|byte| is_gap(byte) || matches!(byte, b']' | b'}')))
                .unwrap_or(rest.len()),
        };
        let value;
        (value, self.0) = rest.split_at(length);
        Some(Json(value))
    }
}

/// The length of the string that `text` starts with.
#[inline]
fn string_length(text: &[u8]) -> usize {
    let mut at = 1;
    while let Some(skipped) = text.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += skipped + 1;
        if text[at - 1] == b'"' {
            return at;
        }
        at += 1;
    }
    text.len()
}

/// The length and the depth of the array or object that `text` starts with.
fn measure_container(text: &[u8]) -> (usize, usize) {
    let (mut at, mut depth, mut deepest) = (0, 0, 0);
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => at += string_length(&text[at..]) - 1,
            b'{' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            b'[' => {
                (depth, deepest) = (depth + 1, deepest.max(depth + 1));
                at += plain_length(&text[at + 1..]);
            }
            b']' | b'}' if depth <= 1 => return (at + 1, deepest),
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    (text.len(), deepest)
}

/// How many bytes at the start of `text` are sure to hold no bracket and no quote. It goes by blocks,
/// which is vectorised, so that a long list of numbers is passed at once.
fn plain_length(text: &[u8]) -> usize {
    const BLOCK: usize = 32;
    // Square and curly brackets differ in this one bit.
    let is_mark = |byte: u8| (byte == b'"') | (byte | 0x20 == b'{') | (byte | 0x20 == b'}');
    let is_plain = |block: &&[u8; BLOCK]| !block.iter().fold(false, |met, &it| met | is_mark(it));
    text.as_chunks().0.iter().take_while(is_plain).count() * BLOCK
}
