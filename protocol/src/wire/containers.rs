//! The types whose form is the same in every version, and the containers of other types.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use serde::de::{Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Number, Value};

use super::{Incoming, Outgoing, Topology, Wire};
use crate::memory::{self, ALLOCATION_OVERHEAD};
use crate::partition::PartitionId;
use crate::request::SnapshotId;
use crate::version::{HybridTime, Stamp, Version};
use crate::{Payload, RawPayload, codec, json, limits};

/// The most memory that a list gets on the word of its length alone, if no budget covers it.
const RESERVED_BYTES: usize = 1 << 20;
/// A request with a longer list of keys, ids or documents takes the memory for its work before it is
/// decoded, so that a refusal comes at once.
const MANY_ITEMS: usize = 1 << 15;

macro_rules! unversioned {
    ($serialize:path, $deserialize:path: $($type:ty),+) => {$(
        impl<const V: u16> Wire<V> for $type {
            fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                $serialize(self, to)
            }

            fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                $deserialize(from)
            }
        }
    )+};
}

unversioned!(Serialize::serialize, Deserialize::deserialize:
    bool, u32, u64, usize, f32, f64, String, Box<str>, Bytes, Duration, PathBuf,
    HybridTime, Stamp, Version, SnapshotId, Topology, PartitionId);
unversioned!(codec::json::serialize, codec::json::deserialize: Payload, Value, Number);

/// A payload travels as its text, like a string. A node checks that of a request afterwards.
impl<const V: u16> Wire<V> for RawPayload {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self.text())
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = <&[u8]>::deserialize(from)?;
        limits::check_bytes("a payload or filter", text.len(), limits::VALUE_BYTES)
            .map_err(D::Error::custom)?;
        Ok(if text == b"{}" {
            Self::default()
        } else {
            Self::unchecked(Bytes::copy_from_slice(text))
        })
    }
}

impl<T: Wire<V>, const V: u16> Wire<V> for Option<T> {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(Outgoing::<T, V>).serialize(to)
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Option::deserialize(from)?.map(|Incoming::<T, V>(value)| value))
    }
}

impl<T: Wire<V>, const V: u16> Wire<V> for Box<T> {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        T::put(self, to)
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::take(from).map(Self::new)
    }
}

impl<T, const V: u16> Outgoing<'_, Option<T>, V> {
    /// For `#[serde(skip_serializing_if)]`, in JSON only.
    pub(super) fn is_none(&self) -> bool {
        self.0.is_none()
    }
}

impl<T: Wire<V>, const V: u16> Wire<V> for Vec<T> {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Outgoing::<T, V>))
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(List::<T, V>(PhantomData))
    }
}

struct List<T, const V: u16>(PhantomData<T>);

impl<'de, T: Wire<V>, const V: u16> Visitor<'de> for List<T, V> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Vec<T>, A::Error> {
        // An empty item takes a byte on the wire and dozens in memory, so the count has a limit too.
        let count = source.size_hint().unwrap_or(0);
        limits::check_items(count).map_err(A::Error::custom)?;
        // What the items point to is charged with the message, but for the allocator's part.
        let overhead = if std::mem::needs_drop::<T>() { 2 * ALLOCATION_OVERHEAD } else { 0 };
        if overhead > 0 && count > MANY_ITEMS {
            // Each is copied into a record, and sorted or looked up.
            let need = count * (4 * size_of::<T>() + 8 * ALLOCATION_OVERHEAD);
            memory::expect(need, need).map_err(json::refuse)?;
        }
        json::charge(count * (size_of::<T>() + overhead))?;
        let most =
            if memory::is_counted() { count } else { RESERVED_BYTES / size_of::<T>().max(1) };
        let mut items = Vec::with_capacity(count.min(most));
        while let Some(Incoming::<T, V>(item)) = source.next_element()? {
            items.push(item);
        }
        Ok(items)
    }
}

impl<T: Wire<V>, const V: u16> Wire<V> for BTreeMap<String, T> {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.iter().map(|(name, value)| (name, Outgoing::<T, V>(value))))
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(ByName::<T, V>(PhantomData))
    }
}

struct ByName<T, const V: u16>(PhantomData<T>);

impl<'de, T: Wire<V>, const V: u16> Visitor<'de> for ByName<T, V> {
    type Value = BTreeMap<String, T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<Self::Value, A::Error> {
        let count = source.size_hint().unwrap_or(0);
        limits::check_items(count).map_err(A::Error::custom)?;
        json::charge(
            json::map_size(count, size_of::<(String, T)>()) + 2 * count * ALLOCATION_OVERHEAD,
        )?;
        let mut map = BTreeMap::new();
        while let Some((name, Incoming::<T, V>(value))) = source.next_entry()? {
            map.insert(name, value);
        }
        Ok(map)
    }
}
