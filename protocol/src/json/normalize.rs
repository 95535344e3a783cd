//! Turns a payload as a caller spelled it into the text that is stored, without building a tree.
//!
//! The result is what serde_json writes for the parsed object: no white space, one spelling of each
//! number and string, and names in order, of which the last wins if one is repeated.

use std::fmt;

use bytes::Bytes;
use serde::Serialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::Json;
use super::metered::refuse;
use crate::memory::{self, Buffer};
use crate::{Error, Result, limits};

/// serde_json reads an object that starts with this name as something else.
pub(super) const RESERVED_NAME: &str = "$serde_json::private::RawValue";

/// Reads an object, and refuses one that is too deep or too long for a document.
pub(crate) fn normalize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
    let mut out = Buffer::default();
    from.deserialize_map(Writer { out: &mut out, depth: 0, before: b"", expected: "a map" })?;
    out.keep().map_err(refuse)
}

/// Writes one value. It returns nothing, so a [`Metered`](super::Metered) source counts nothing twice.
struct Writer<'a> {
    out: &'a mut Buffer,
    /// How many arrays and objects the value lies in.
    depth: usize,
    /// The punctuation that comes first, if there is a value.
    before: &'static [u8],
    expected: &'static str,
}

impl Writer<'_> {
    fn push<E: de::Error>(&mut self, bytes: &[u8]) -> Result<(), E> {
        self.out.push(bytes).map_err(refuse)?;
        self.check_length(0)
    }

    fn check_length<E: de::Error>(&self, more: usize) -> Result<(), E> {
        let length = self.out.len() + more;
        if length <= limits::VALUE_BYTES {
            return Ok(());
        }
        limits::check_bytes("the start of a payload", length, limits::VALUE_BYTES)
            .map_err(E::custom)
    }

    fn scalar<E: de::Error>(self, value: &(impl Serialize + ?Sized)) -> Result<(), E> {
        self.out.push_json(value).map_err(refuse)?;
        self.check_length(0)
    }

    fn open<E: de::Error>(&mut self, bracket: &[u8]) -> Result<(), E> {
        if self.depth >= limits::NESTING {
            return Err(E::custom(limits::too_deep()));
        }
        self.push(bracket)
    }

    #[inline]
    fn inner(&mut self, before: &'static [u8]) -> Writer<'_> {
        Writer { out: self.out, depth: self.depth + 1, before, expected: "any valid JSON value" }
    }
}

impl<'de> DeserializeSeed<'de> for Writer<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(mut self, from: D) -> Result<(), D::Error> {
        self.push(self.before)?;
        from.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<(), E> {
            self.scalar(&value)
        }
    )+};
}

impl<'de> Visitor<'de> for Writer<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64);

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.check_length(text.len())?;
        self.scalar(text)
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.scalar(&())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        self.open(b"[")?;
        let mut before: &[u8] = b"";
        while items.next_element_seed(self.inner(before))?.is_some() {
            before = b",";
        }
        self.push(b"]")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        let start = self.out.len();
        self.open(b"{")?;
        let (mut count, mut last_name, mut is_sorted) = (0, 0..0, true);
        loop {
            let before: &[u8] = if count == 0 { b"" } else { b"," };
            let name_start = self.out.len() + before.len();
            if members.next_key_seed(self.inner(before))?.is_none() {
                break;
            }
            let name = Json::new(&self.out[name_start..]).as_str();
            if name.as_deref().is_none_or(|name| name == RESERVED_NAME) {
                return Err(de::Error::custom(format_args!(
                    "a field's name must be a string, and not {RESERVED_NAME}"
                )));
            }
            is_sorted = is_sorted && Json::new(&self.out[last_name]).as_str() < name;
            (count, last_name) = (count + 1, name_start..self.out.len());
            members.next_value_seed(self.inner(b":"))?;
        }
        self.push(b"}")?;
        if is_sorted { Ok(()) } else { sort_members(self.out, start, count).map_err(refuse) }
    }
}

/// Rewrites the object of `count` members that lies at the end of `out`, from `start` on.
fn sort_members(out: &mut Buffer, start: usize, count: usize) -> Result<(), Error> {
    // The sort needs half as much again as the list.
    let scratch = out.len() - start + 2 * count * size_of::<(Option<String>, Json, Json)>();
    let _scratch = (scratch > Buffer::FREE_BYTES).then(|| memory::reserve(scratch)).transpose()?;
    let object = out[start..].to_vec();
    let mut members = Vec::with_capacity(count);
    members.extend(Json::new(&object).members().map(|(name, value)| (name.as_str(), name, value)));
    members.sort_by(|a, b| a.0.cmp(&b.0));

    out.truncate(start);
    let mut before = b"{";
    for repeats in members.chunk_by(|a, b| a.0 == b.0) {
        let (_, name, value) = repeats[repeats.len() - 1];
        [before, name.text(), b":", value.text()].into_iter().try_for_each(|it| out.push(it))?;
        before = b",";
    }
    out.push(b"}")
}
