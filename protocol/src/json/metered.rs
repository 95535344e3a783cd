//! Charges a request for what is parsed from its JSON, whatever the type, before that is built.
//!
//! The sizes come from the types: a list costs what a `Vec` of its elements would, an object that is
//! not read as a struct what a `BTreeMap` would, and a string its length. A visitor that returns
//! nothing keeps nothing, and is not charged.

use std::cell::Cell;
use std::fmt;

use serde::Deserialize;
use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::map_size;
use crate::memory::{self, ALLOCATION_OVERHEAD};
use crate::{Error, Result};

thread_local! {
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
    /// Whether the value goes on the heap, as opposed to being a struct, a tuple or a field's name.
    allocates: bool,
}

struct Items<A> {
    access: A,
    allocates: bool,
    count: usize,
}

impl<V> Counting<V> {
    fn new<'de>(visitor: V, allocates: bool) -> Self
    where
        V: Visitor<'de>,
    {
        Self { visitor, allocates: allocates && size_of::<V::Value>() > 0 }
    }

    fn text<E: de::Error>(&self, length: usize) -> Result<(), E> {
        // Twice, since the parser unescapes it into a buffer, and an error may quote it.
        if self.allocates { charge(2 * length + ALLOCATION_OVERHEAD) } else { Ok(()) }
    }
}

macro_rules! forward {
    ($allocates:literal: $($method:ident $(($($name:ident: $type:ty),+))?)+) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(
            self,
            $($($name: $type,)+)?
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            self.0.$method($($($name,)+)? Counting::new(visitor, $allocates))
        }
    )+};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Metered<D> {
    type Error = D::Error;

    forward!(true: deserialize_any deserialize_str deserialize_string deserialize_bytes
        deserialize_byte_buf deserialize_seq deserialize_map);
    forward!(false: deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_f32
        deserialize_f64 deserialize_char deserialize_option deserialize_unit deserialize_identifier
        deserialize_ignored_any
        deserialize_unit_struct(name: &'static str)
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str]));
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Metered<S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Metered(from))
    }
}

macro_rules! scalars {
    ($($method:ident $(: $type:ty as $value:ident)?),+) => {$(
        #[inline]
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<V::Value, E> {
            self.visitor.$method($($value)?)
        }
    )+};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Counting<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.visitor.expecting(f)
    }

    scalars!(visit_bool: bool as flag, visit_i64: i64 as number, visit_u64: u64 as number,
        visit_f64: f64 as number, visit_unit, visit_none);

    fn visit_str<E: de::Error>(self, text: &str) -> Result<V::Value, E> {
        self.text(text.len()).and_then(|()| self.visitor.visit_str(text))
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<V::Value, E> {
        self.text(text.len()).and_then(|()| self.visitor.visit_borrowed_str(text))
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<V::Value, E> {
        self.text(bytes.len()).and_then(|()| self.visitor.visit_bytes(bytes))
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.visitor.visit_some(Metered(from))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.visitor.visit_newtype_struct(Metered(from))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        self.visitor.visit_seq(Items { access, allocates: self.allocates, count: 0 })
    }

    fn visit_map<A: MapAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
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
        self.access.next_key_seed(Metered(seed))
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
        self.0.variant_seed(seed).map(|(name, variant)| (name, Metered(variant)))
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

    forward!(false: tuple_variant(length: usize) struct_variant(fields: &'static [&'static str]));
}
