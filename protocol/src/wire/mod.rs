//! What each protocol version puts on the wire, apart from the types of the API.
//!
//! An API type may gain fields and variants, while a released version never changes. So each version
//! declares its own form of every type that it carries, and [`Wire`] converts. Encoding borrows from
//! the API value and decoding moves into it, so the conversion copies and allocates nothing.
//!
//! The conversions name every field and variant. After an addition to an API type they do not
//! compile until each version either carries the addition or [declares](declare) that it lacks it.
//! A value that uses what a version lacks is refused with `Unsupported`, and never sent without it.

mod containers;
mod declare;
mod message;
#[cfg(test)]
pub(crate) mod tests;
pub mod v1;
mod v2;

pub(crate) use message::key_of_get;
pub use message::{ClientMessage, Header, NodeMessage, Topology};
pub use message::{decode_client_message, encode_request, encode_topology_request};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::peer::ProtocolVersion;
use crate::{Error, Result, blocking, codec};

/// Past this size a message is decoded off the runtime's workers.
const INLINE_BYTES: usize = 256 << 10;

/// A type that protocol version `V` carries.
pub trait Wire<const V: u16>: Sized {
    /// Writes the version's form of this value, or fails if the value uses what the version lacks.
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;

    /// Reads what [`put`](Self::put) wrote.
    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
}

/// Serializes a borrowed value in the form of version `V`.
struct Outgoing<'a, T, const V: u16>(&'a T);

/// Deserializes a value from the form of version `V`.
struct Incoming<T, const V: u16>(T);

impl<T: Wire<V>, const V: u16> Serialize for Outgoing<'_, T, V> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.put(to)
    }
}

impl<'de, T: Wire<V>, const V: u16> Deserialize<'de> for Incoming<T, V> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::take(from).map(Self)
    }
}

/// Evaluates `$body` with the constant `V` set to a connection's version.
macro_rules! in_version {
    ($version:expr, $body:expr) => {
        if $version == ProtocolVersion::V1 {
            const V: u16 = 1;
            $body
        } else {
            const V: u16 = 2;
            $body
        }
    };
}
use in_version;

/// Encodes `value` for a peer that speaks `version`.
///
/// # Errors
/// `Unsupported` if that version cannot carry it. The caller adds the peer's name.
pub fn encode<T: Wire<1> + Wire<2>>(version: ProtocolVersion, value: &T) -> Result<Bytes> {
    in_version!(version, codec::encode(&Outgoing::<T, V>(value)))
}

/// Decodes a value that fills `bytes` exactly, from a peer that speaks `version`.
pub fn decode<T: Wire<1> + Wire<2>>(version: ProtocolVersion, bytes: &[u8]) -> Result<T> {
    in_version!(version, codec::decode(bytes).map(|Incoming::<T, V>(value)| value))
}

/// Encodes the body of a failure. An error that `version` cannot carry keeps its message, under the
/// one kind that promises nothing.
pub(crate) fn encode_failure(version: ProtocolVersion, error: &Error) -> Bytes {
    let plain = |_| encode(version, &Error::outcome_unknown(error.message()));
    encode(version, error).or_else(plain).unwrap_or_default()
}

/// Runs `decode` on a body of any size without holding up other tasks.
pub async fn decode_any_size<T: Send + 'static>(
    body: Bytes,
    decode: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
) -> Result<T> {
    if body.len() <= INLINE_BYTES {
        return decode(&body);
    }
    blocking::run_for_request(move || decode(&body)).await
}
