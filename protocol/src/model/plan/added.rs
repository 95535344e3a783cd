//! For `#[serde(with)]` on a field that a type gained after its serde form was released.
//!
//! A compact format such as bincode has no names, so it cannot tell that a field is absent. The
//! field therefore exists only in formats such as JSON, and the compact form keeps its released
//! layout. Use it with `default`, and skip the field while it has its default value.

use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn serialize<T: Serialize, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    if to.is_human_readable() {
        return value.serialize(to);
    }
    Err(S::Error::custom(
        "prefetches, a choice of fusion, MMR and orders need a readable format, such as JSON",
    ))
}

pub fn deserialize<'de, T, D>(from: D) -> Result<T, D::Error>
where
    T: Deserialize<'de> + Default,
    D: Deserializer<'de>,
{
    if from.is_human_readable() { T::deserialize(from) } else { Ok(T::default()) }
}

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
