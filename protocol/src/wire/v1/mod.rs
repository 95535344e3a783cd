//! Protocol version 1, which release 0.1.0 speaks. Its bytes never change.
//!
//! The only edit that belongs here is to say what this version lacks when an API type grows.

mod documents;
mod messages;
mod schema;

use serde::{Deserializer, Serializer};

use super::Wire;

const VERSION: u16 = 1;

/// For `#[serde(with)]` on an API type inside a message between nodes.
pub fn serialize<T: Wire<VERSION>, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    value.put(to)
}

/// Reads what [`serialize`] wrote.
pub fn deserialize<'de, T: Wire<VERSION>, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::take(from)
}

/// The same, for a value that travels between nodes as JSON text.
pub mod json {
    use serde::{Deserializer, Serializer};

    use super::VERSION;
    use crate::codec;
    use crate::wire::{Incoming, Outgoing, Wire};

    /// Writes the JSON of version 1's form of `value`.
    pub fn serialize<T: Wire<VERSION>, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
        codec::json::serialize(&Outgoing::<T, VERSION>(value), to)
    }

    /// Reads what [`serialize`] wrote.
    pub fn deserialize<'de, T: Wire<VERSION>, D: Deserializer<'de>>(
        from: D,
    ) -> Result<T, D::Error> {
        codec::json::deserialize(from).map(|Incoming::<T, VERSION>(value)| value)
    }
}
