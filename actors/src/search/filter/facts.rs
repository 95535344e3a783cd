//! What a payload index lists of a document.
//!
//! Values of every type are listed, whatever kind was declared. The kind chooses how strings are
//! listed: whole, by their words or as instants.

use std::collections::BTreeSet;

use clewdb_protocol::FieldKind;
use clewdb_protocol::filter::{FieldPath, Micros, Number, Test, canonical_uuid, words};
use clewdb_protocol::json::{Fields, Json, Token};

/// Longer strings are not kept in memory. Their documents are checked one by one.
const LISTED_BYTES: usize = 256;
/// The memory of a fact in an index, beside its text.
const FACT_BYTES: usize = 144;

/// Something that is true of a document. Facts of one variant are adjacent in the order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fact {
    Bool(bool),
    /// The flag marks a float, which an exact match accepts only in a field of integers.
    Number(Number, bool),
    /// An object, or an array within an array.
    Compound,
    String(Box<str>),
    Word(Box<str>),
    /// The canonical spelling of a string that is spelled in another way.
    Uuid(Box<str>),
    Date(Micros),
    Count(u64),
    Null,
    UnlistedString,
    SeveralStrings,
}

impl Fact {
    /// About the memory that it takes in an index.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::String(text) | Self::Word(text) | Self::Uuid(text) => FACT_BYTES + text.len(),
            _ => FACT_BYTES,
        }
    }
}

/// The facts at `path`, whose memory is taken from `room`. `None` if they do not fit.
pub(super) fn facts_of(
    path: &FieldPath,
    kind: FieldKind,
    payload: &Fields<'_>,
    room: &mut usize,
) -> Option<BTreeSet<Fact>> {
    let mut collector = Collector { kind, facts: BTreeSet::new(), strings: 0, room };
    let is_full = path.any(payload, |found| {
        collector.add(Fact::Count(Test::count(found))).is_none()
            || match found.is_array() {
                true => found.elements().any(|value| collector.add_value(value).is_none()),
                false => collector.add_value(found).is_none(),
            }
    });
    if collector.strings > 1 && kind == FieldKind::Text {
        collector.add(Fact::SeveralStrings)?;
    }
    (!is_full).then_some(collector.facts)
}

struct Collector<'a> {
    kind: FieldKind,
    facts: BTreeSet<Fact>,
    strings: usize,
    room: &'a mut usize,
}

impl Collector<'_> {
    fn add(&mut self, fact: Fact) -> Option<()> {
        let bytes = fact.bytes();
        if self.facts.insert(fact) {
            *self.room = self.room.checked_sub(bytes)?;
        }
        Some(())
    }

    fn add_value(&mut self, value: Json<'_>) -> Option<()> {
        match value.token() {
            Token::Null => self.add(Fact::Null),
            Token::Bool(flag) => self.add(Fact::Bool(flag)),
            Token::Number(number) => self.add(Fact::Number((&number).into(), number.is_f64())),
            Token::Array | Token::Object => self.add(Fact::Compound),
            Token::String(text) => self.add_string(&text),
        }
    }

    fn add_string(&mut self, text: &str) -> Option<()> {
        self.strings += 1;
        match self.kind {
            FieldKind::Text => {
                words(text).try_for_each(|word| self.add(Fact::Word(word.into())))?
            }
            FieldKind::Datetime => {
                Micros::parse(text).map_or(Some(()), |time| self.add(Fact::Date(time)))?;
            }
            _ if text.len() > LISTED_BYTES => {}
            kind => {
                let uuid = (kind == FieldKind::Uuid).then(|| canonical_uuid(text)).flatten();
                if let Some(uuid) = uuid.filter(|uuid| uuid != text) {
                    self.add(Fact::Uuid(uuid.into()))?;
                }
                return self.add(Fact::String(text.into()));
            }
        }
        self.add(Fact::UnlistedString)
    }
}
