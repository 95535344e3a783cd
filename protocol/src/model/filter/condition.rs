//! A parsed filter, and the one definition of what it means.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Bound;

use super::{FieldPath, Kinds, Micros, Number, canonical_uuid};
use crate::json::{Json, Lookup, Token};
use crate::{DocId, FieldKind, Result, turns};

/// What one condition costs beside the bytes that it reads.
pub(super) const TEST_WORK: usize = 32;

/// What a condition is asked about: a document, or an element inside one.
pub(super) struct Subject<'s, 'a> {
    pub(super) id: Option<&'s DocId>,
    pub(super) payload: &'s dyn Lookup<'a>,
    pub(super) has_vector: &'s dyn Fn(&str) -> bool,
    pub(super) kinds: &'s Kinds,
    /// The path to the element, if `kinds` has any.
    pub(super) within: Option<&'s FieldPath>,
}

#[derive(Debug)]
pub enum Condition {
    All(Vec<Self>),
    AtLeast(usize, Vec<Self>),
    Not(Box<Self>),
    Field(FieldPath, Test),
    /// The path leads to objects, each of which is tried as a payload with no id and no vectors.
    Nested(FieldPath, Box<Self>),
    HasId(BTreeSet<DocId>),
    HasVector(String),
}

/// A test of everything that a path leads to.
#[derive(Debug)]
pub enum Test {
    /// Holds if it does for any one value.
    Value(Match),
    Count(Bounds<Number>),
    Null,
    Empty,
}

/// A test of one value.
#[derive(Debug)]
pub enum Match {
    OneOf(Literals),
    Except(Literals),
    Numbers(Bounds<Number>),
    Dates(Bounds<Micros>),
    /// Sorted and distinct.
    AllWords(Vec<String>),
    AnyWord(BTreeSet<String>),
    /// The words, and the same [`spaced`].
    Phrase(Vec<String>, String),
    Prefix(String),
    Substring(String),
}

/// The values that can be matched exactly. `1`, `1.0`, `true` and `"1"` all differ, unless the
/// field's [kind](Kinds) says otherwise.
#[derive(Debug, Default)]
pub struct Literals {
    pub strings: BTreeSet<String>,
    /// The canonical spellings of the UUIDs among the strings that are spelled in another way.
    pub respelled: BTreeSet<String>,
    pub integers: BTreeSet<Number>,
    pub booleans: BTreeSet<bool>,
}

/// A range whose ends may cross.
#[derive(Clone, Copy, Debug)]
pub struct Bounds<T> {
    pub low: Bound<T>,
    pub high: Bound<T>,
}

/// The words of `text` as filters see them: runs of letters and digits, in lower case.
pub fn words(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(|word| {
        let is_lower = word.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
        if is_lower { word.into() } else { word.to_lowercase().into() }
    })
}

impl Condition {
    /// It fails only at a [checkpoint](turns::checkpoint).
    pub(super) fn holds(&self, subject: &Subject<'_, '_>) -> Result<bool> {
        let &Subject { id, payload, has_vector, kinds, within } = subject;
        turns::checkpoint(TEST_WORK)?;
        Ok(match self {
            Self::All(inner) => {
                for condition in inner {
                    if !condition.holds(subject)? {
                        return Ok(false);
                    }
                }
                true
            }
            Self::AtLeast(count, inner) => {
                let (mut missing, mut inner) = (*count, inner.iter());
                while missing > 0
                    && let Some(condition) = inner.next()
                {
                    missing -= usize::from(condition.holds(subject)?);
                }
                missing == 0
            }
            Self::Not(inner) => !inner.holds(subject)?,
            Self::Field(path, test) => {
                turns::checkpoint(path.work(payload))?;
                test.holds(path, payload, kinds.at(within, path))
            }
            Self::Nested(path, inner) => {
                turns::checkpoint(path.work(payload))?;
                let whole = || within.map_or_else(|| path.clone(), |outer| outer.join(path));
                let (within, mut outcome) = ((!kinds.is_empty()).then(whole), Ok(false));
                let (within, has_vector) = (within.as_ref(), &|_: &str| false);
                path.any(payload, |element| {
                    if element.is_object() {
                        let payload = &element;
                        outcome =
                            inner.holds(&Subject { id: None, payload, has_vector, kinds, within });
                    }
                    outcome != Ok(false)
                });
                outcome?
            }
            Self::HasId(ids) => id.is_some_and(|id| ids.contains(id)),
            Self::HasVector(name) => has_vector(name),
        })
    }

    /// How many conditions it has, and how many ids, values and words they name.
    pub(super) fn breadth(&self) -> (usize, usize) {
        let (inner, operands) = match self {
            Self::All(inner) | Self::AtLeast(_, inner) => (&inner[..], 0),
            Self::Not(inner) | Self::Nested(_, inner) => (std::slice::from_ref(&**inner), 0),
            Self::HasId(ids) => (&[][..], ids.len()),
            Self::Field(_, Test::Value(test)) => (&[][..], test.operands()),
            Self::Field(..) | Self::HasVector(_) => (&[][..], 0),
        };
        let each = inner.iter().map(Self::breadth);
        each.fold((1, operands), |all, one| (all.0 + one.0, all.1 + one.1))
    }

    /// The top-level fields that it reads, sorted, and the number of paths in it.
    pub(super) fn fields(&self) -> (Vec<String>, usize) {
        let (mut fields, mut paths, mut pending) = (BTreeSet::new(), 0, vec![(self, true)]);
        while let Some((condition, is_top)) = pending.pop() {
            match condition {
                Self::All(inner) | Self::AtLeast(_, inner) => {
                    pending.extend(inner.iter().map(|inner| (inner, is_top)));
                }
                Self::Not(inner) => pending.push((inner, is_top)),
                Self::Nested(_, inner) => pending.push((inner, false)),
                Self::Field(..) | Self::HasId(_) | Self::HasVector(_) => {}
            }
            if let Self::Field(path, _) | Self::Nested(path, _) = condition {
                fields.extend(is_top.then(|| path.field()));
                paths += 1;
            }
        }
        (fields.into_iter().map(str::to_owned).collect(), paths)
    }
}

impl Test {
    fn holds(&self, path: &FieldPath, payload: &dyn Lookup<'_>, kind: FieldKind) -> bool {
        match self {
            Self::Value(test) => path.any_value(payload, |value| test.holds(value, kind)),
            Self::Count(bounds) => {
                let allows = |count| bounds.contains(&Number::Unsigned(count));
                path.any(payload, |found| allows(Self::count(found)))
                    || allows(0) && !path.any(payload, |_| true)
            }
            Self::Null => path.any_value(payload, Json::is_null),
            Self::Empty => !path.any(payload, |found| Self::count(found) > 0),
        }
    }

    /// How many values something that a path leads to stands for.
    pub fn count(found: Json<'_>) -> u64 {
        if found.is_array() { found.elements().count() as u64 } else { (!found.is_null()).into() }
    }
}

impl Match {
    fn operands(&self) -> usize {
        match self {
            Self::OneOf(it) | Self::Except(it) => it.strings.len() + it.integers.len(),
            Self::AllWords(words) | Self::Phrase(words, _) => words.len(),
            Self::AnyWord(words) => words.len(),
            Self::Numbers(_) | Self::Dates(_) | Self::Prefix(_) | Self::Substring(_) => 1,
        }
    }

    fn holds(&self, value: Json<'_>, kind: FieldKind) -> bool {
        match (self, value.token()) {
            (_, Token::String(text)) => self.holds_for_string(&text, kind),
            (Self::OneOf(literals), token) => literals.has_scalar(&token, kind),
            (Self::Except(_), Token::Null) => false,
            (Self::Except(literals), token) => !literals.has_scalar(&token, kind),
            (Self::Numbers(bounds), Token::Number(number)) => bounds.contains(&(&number).into()),
            _ => false,
        }
    }

    pub fn holds_for_string(&self, text: &str, kind: FieldKind) -> bool {
        match self {
            Self::OneOf(literals) => literals.has_string(text, kind),
            Self::Except(literals) => !literals.has_string(text, kind),
            Self::Numbers(_) => false,
            Self::Dates(bounds) => Micros::parse(text).is_some_and(|time| bounds.contains(&time)),
            Self::AllWords(wanted) => {
                let mut found = BTreeSet::new();
                words(text)
                    .filter_map(|word| wanted.binary_search_by(|it| it.as_str().cmp(&word)).ok())
                    .any(|position| found.insert(position) && found.len() == wanted.len())
            }
            Self::AnyWord(wanted) => words(text).any(|word| wanted.contains(&*word)),
            Self::Phrase(phrase, _) if phrase.is_empty() => false,
            // Substring search is linear, whatever the two texts repeat.
            Self::Phrase(_, phrase) => spaced(words(text)).contains(phrase),
            Self::Prefix(prefix) => text.starts_with(prefix),
            Self::Substring(part) => text.contains(part),
        }
    }
}

/// The words with a space before and after each.
pub(super) fn spaced(words: impl Iterator<Item = impl AsRef<str>>) -> String {
    words.fold(" ".to_owned(), |text, word| text + word.as_ref() + " ")
}

impl Literals {
    /// Whether a string in a field of this kind is one of them.
    pub fn has_string(&self, text: &str, kind: FieldKind) -> bool {
        let has_uuid =
            |uuid: String| self.strings.contains(&uuid) || self.respelled.contains(&uuid);
        self.strings.contains(text)
            || kind == FieldKind::Uuid && canonical_uuid(text).is_some_and(has_uuid)
    }

    /// Whether a number in a field of this kind is one of them.
    pub fn has_number(&self, number: Number, kind: FieldKind) -> bool {
        (!number.is_float() || kind == FieldKind::Integer) && self.integers.contains(&number)
    }

    fn has_scalar(&self, token: &Token<'_>, kind: FieldKind) -> bool {
        match token {
            Token::Number(number) => self.has_number(number.into(), kind),
            Token::Bool(flag) => self.booleans.contains(flag),
            _ => false,
        }
    }
}

impl<T: Ord> Bounds<T> {
    pub fn contains(&self, value: &T) -> bool {
        std::ops::RangeBounds::contains(&(self.low.as_ref(), self.high.as_ref()), value)
    }
}
