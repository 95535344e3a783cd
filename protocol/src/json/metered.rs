//! Charges a request for what is parsed from its JSON, whatever the type, before that is built.
//!
//! The sizes come from the types: a list costs what a `Vec` of its elements would, an object that is
//! not read as a struct what a `BTreeMap` would, and a string its length. A visitor that returns
//! nothing keeps nothing, and is not charged.
//!
//! serde_json's errors quote a string of the wrong type whole. So it is never told what type to expect,
//! and that is checked here.

use std::cell::Cell;
use std::fmt;

use serde::Deserialize;
use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, Unexpected,
    VariantAccess, Visitor,
};

use super::map_size;
use super::normalize::RESERVED_NAME;
use crate::memory::{self, ALLOCATION_OVERHEAD};
use crate::{Error, Result};

/// The most of a string that an error quotes, and that the name of a field or a variant may have.
const QUOTED_BYTES: usize = 1 << 10;
/// A longer string is charged for an error that might quote it: escaped, and then copied.
const PLAIN_BYTES: usize = 64 << 10;
const QUOTING: usize = 16;

thread_local! {
    /// Whether the last string that was kept is the reserved name.
    static MET_RESERVED: Cell<bool> = const { Cell::new(false) };
    /// Why the decoder on this thread was stopped. serde's errors carry only text.
    static REFUSAL: Cell<Option<Error>> = const { Cell::new(None) };
}

/// Stops a decoder with an error that [`refusal_or`] will give back.
pub(crate) fn refuse<E: de::Error>(error: Error) -> E {
    let stop = E::custom(&error);
    REFUSAL.set(Some(error));
    stop
}

/// Like [`memory::charge`], inside a decoder.
#[inline]
pub fn charge<E: de::Error>(bytes: usize) -> Result<(), E> {
    memory::charge(bytes).map_err(refuse)
}

/// The error for a decoder that has just failed: the refusal of its memory, or else `malformed`.
pub fn refusal_or(malformed: impl FnOnce() -> Error) -> Error {
    REFUSAL.take().unwrap_or_else(malformed)
}

/// Parses all of `text`. Pass an error through [`refusal_or`].
pub fn parse<'a, T: Deserialize<'a>>(text: &'a [u8]) -> serde_json::Result<T> {
    let mut json = serde_json::Deserializer::from_slice(text);
    T::deserialize(Metered(&mut json)).and_then(|value| json.end().map(|()| value))
}

/// A deserializer, or one of the things that it hands out, that charges for what passes through it.
pub struct Metered<T>(pub T);

struct Counting<V> {
    visitor: V,
    wanted: Wanted,
    /// Whether the value goes on the heap, as opposed to being a struct, a tuple or a field's name.
    allocates: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Anything,
    Name,
    Scalar,
    List,
    Object,
    Struct,
}

struct Items<A> {
    access: A,
    allocates: bool,
    count: usize,
}

impl<'de, V: Visitor<'de>> Counting<V> {
    fn new(visitor: V, wanted: Wanted, allocates: bool) -> Self {
        Self { visitor, wanted, allocates: allocates && size_of::<V::Value>() > 0 }
    }

    #[inline]
    fn admit<E: de::Error>(&self, found: Unexpected<'_>, as_: Wanted) -> Result<(), E> {
        let is_struct =
            self.wanted == Wanted::Struct && matches!(as_, Wanted::List | Wanted::Object);
        match self.wanted == Wanted::Anything || self.wanted == as_ || is_struct {
            true => Ok(()),
            false => Err(E::invalid_type(found, &self.visitor)),
        }
    }

    fn text<E: de::Error>(&self, text: &str) -> Result<(), E> {
        let start = &text[..text.floor_char_boundary(QUOTED_BYTES)];
        self.admit(Unexpected::Str(start), Wanted::Name)?;
        if self.wanted == Wanted::Name && start.len() < text.len() {
            return Err(E::custom(format_args!("unknown name, which starts `{start}`")));
        }
        if !self.allocates {
            return Ok(());
        }
        MET_RESERVED.set(text == RESERVED_NAME);
        // At least twice, since the parser unescapes it into a buffer.
        let copies = if text.len() > PLAIN_BYTES { QUOTING } else { 2 };
        charge(copies * text.len() + ALLOCATION_OVERHEAD)
    }
}

/// Passes each method on as it is.
macro_rules! forward {
    ($wanted:ident, $allocates:literal: $($method:ident $(($($name:ident: $type:ty),+))?)+) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(
            self,
            $($($name: $type,)+)?
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            self.0.$method($($($name,)+)? Counting::new(visitor, Wanted::$wanted, $allocates))
        }
    )+};
}

/// Passes each method on as a request for any value.
macro_rules! check {
    ($wanted:ident, $allocates:literal: $($method:ident $(($($type:ty),+))?)+) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(
            self,
            $($(_: $type,)+)?
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            self.0.deserialize_any(Counting::new(visitor, Wanted::$wanted, $allocates))
        }
    )+};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Metered<D> {
    type Error = D::Error;

    forward!(Anything, true: deserialize_any deserialize_str deserialize_string deserialize_bytes
        deserialize_byte_buf);
    forward!(Anything, false: deserialize_option deserialize_ignored_any
        deserialize_newtype_struct(name: &'static str)
        deserialize_enum(name: &'static str, variants: &'static [&'static str]));
    forward!(Name, false: deserialize_char deserialize_identifier);
    check!(Scalar, false: deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32
        deserialize_i64 deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_f32 deserialize_f64 deserialize_unit deserialize_unit_struct(&'static str));
    check!(List, true: deserialize_seq);
    check!(List, false: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize));
    check!(Object, true: deserialize_map);
    check!(Struct, false: deserialize_struct(&'static str, &'static [&'static str]));
}

/// Reads the content of a variant that has fields.
impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Counting<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Metered<S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Metered(from))
    }
}

macro_rules! scalars {
    ($($method:ident: $found:ident $(($value:ident: $type:ty))?),+) => {$(
        #[inline]
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<V::Value, E> {
            self.admit(Unexpected::$found $(($value))?, Wanted::Scalar)?;
            self.visitor.$method($($value)?)
        }
    )+};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Counting<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.visitor.expecting(f)
    }

    scalars!(visit_bool: Bool(flag: bool), visit_i64: Signed(number: i64),
        visit_u64: Unsigned(number: u64), visit_f64: Float(number: f64), visit_unit: Unit,
        visit_none: Option);

    fn visit_str<E: de::Error>(self, text: &str) -> Result<V::Value, E> {
        self.text(text).and_then(|()| self.visitor.visit_str(text))
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<V::Value, E> {
        self.text(text).and_then(|()| self.visitor.visit_borrowed_str(text))
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<V::Value, E> {
        charge(2 * bytes.len() + ALLOCATION_OVERHEAD).and_then(|()| self.visitor.visit_bytes(bytes))
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.visitor.visit_some(Metered(from))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.visitor.visit_newtype_struct(Metered(from))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        self.admit(Unexpected::Seq, Wanted::List)?;
        self.visitor.visit_seq(Items { access, allocates: self.allocates, count: 0 })
    }

    fn visit_map<A: MapAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        self.admit(Unexpected::Map, Wanted::Object)?;
        self.visitor.visit_map(Items { access, allocates: self.allocates, count: 0 })
    }

    fn visit_enum<A: EnumAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        self.visitor.visit_enum(Metered(access))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Items<A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        let element = self.access.next_element_seed(Metered(seed))?;
        // A `Vec` starts with room for four, and doubles when it is full.
        let is_full = self.count == 0 || (self.count >= 4 && self.count.is_power_of_two());
        if is_full && self.allocates && element.is_some() {
            charge(self.count.max(4) * size_of::<S::Value>() + ALLOCATION_OVERHEAD)?;
        }
        self.count += 1;
        Ok(element)
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Items<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        MET_RESERVED.set(false);
        let name = self.access.next_key_seed(Metered(seed))?;
        // A `Value` would parse this field's string as JSON, unmetered and to any depth.
        match MET_RESERVED.get() {
            true => {
                Err(de::Error::custom(format_args!("a field's name cannot be {RESERVED_NAME}")))
            }
            false => Ok(name),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        if self.allocates {
            let entry = size_of::<(String, S::Value)>();
            charge(map_size(self.count + 1, entry) - map_size(self.count, entry))?;
            self.count += 1;
        }
        self.access.next_value_seed(Metered(seed))
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for Metered<A> {
    type Error = A::Error;
    type Variant = Metered<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        self.0.variant_seed(Metered(seed)).map(|(name, variant)| (name, Metered(variant)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Metered<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Metered(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, A::Error> {
        self.0.newtype_variant_seed(Counting::new(visitor, Wanted::List, false))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.0.newtype_variant_seed(Counting::new(visitor, Wanted::Struct, false))
    }
}
