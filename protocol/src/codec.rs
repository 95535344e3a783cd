//! The wire encoding, and the only caller of bincode.
//!
//! bincode is not self-describing: a released message never changes shape, and an enum only gains
//! variants at its end. So API types are encoded through their forms in [`wire`](crate::wire). Reports
//! that may gain fields, and recursive types, travel as [`json`].

use std::fmt;
use std::marker::PhantomData;

use bincode::config::{self, Config};
use bincode::error::{DecodeError, EncodeError};
use bytes::Bytes;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{DeserializeOwned, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::json::refusal_or;
use crate::memory::Buffer;
use crate::{Error, Result, limits};

/// The longest encoded message: a request at its limit, with room for lengths and versions.
pub const MESSAGE_BYTES: usize = limits::REQUEST_BYTES + (16 << 20);

// bincode charges an integer its full width against the limit, however few bytes it took.
const DECODE_BUDGET: usize = 2 * MESSAGE_BYTES;

/// Starts the message of a serializer's error that means `Unsupported`. serde's errors carry only text.
pub(crate) const PEER_TOO_OLD: &str = "it speaks protocol version";

fn config() -> impl Config {
    config::standard().with_limit::<DECODE_BUDGET>()
}

/// Encodes `message` after the bytes `prefix`.
pub fn encode_after<T: Serialize + ?Sized>(prefix: &[u8], message: &T) -> Result<Bytes> {
    let mut out = Buffer::with_capacity(256)?;
    out.push(prefix)?;
    let written = bincode::serde::encode_into_std_write(message, &mut out, config());
    let written = written.map_err(|cause| match (out.refusal(), cause) {
        (Some(refusal), _) => refusal,
        (_, EncodeError::OtherString(why)) if why.starts_with(PEER_TOO_OLD) => {
            Error::unsupported(why)
        }
        (_, cause) => Error::invalid(format!("cannot encode a message: {cause}")),
    })?;
    limits::check_bytes("the encoded message", written, MESSAGE_BYTES).map(|()| out.into_bytes())
}

/// Encodes `message`. A large result holds memory of the caller's request for as long as it lasts.
pub fn encode<T: Serialize + ?Sized>(message: &T) -> Result<Bytes> {
    encode_after(&[], message)
}

/// Decodes a message that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (message, used) =
        bincode::serde::borrow_decode_from_slice(bytes, config()).map_err(|cause| {
            refusal_or(|| match cause {
                DecodeError::OtherString(why) => {
                    Error::invalid(why).about("cannot decode a message")
                }
                cause => Error::invalid(format!("cannot decode a message: {cause}")),
            })
        })?;
    match bytes.len() - used {
        0 => Ok(message),
        extra => Err(Error::invalid(format!("a message is followed by {extra} stray bytes"))),
    }
}

/// Decodes as much of the start of `bytes` as `T` takes, and says whether that was all of them.
pub(crate) fn peek<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<(T, bool)> {
    let (start, used) = bincode::serde::borrow_decode_from_slice(bytes, config()).ok()?;
    Some((start, used == bytes.len()))
}

/// For `#[serde(deserialize_with)]`: refuses a list past the limit before reading any of it. An
/// empty item takes a byte on the wire and dozens in memory.
pub fn items<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    struct Items<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            limits::check_items(items.size_hint().unwrap_or(0)).map_err(A::Error::custom)?;
            Vec::deserialize(SeqAccessDeserializer::new(items))
        }
    }

    from.deserialize_seq(Items(PhantomData))
}

/// For `#[serde(with)]`: carries a field as JSON text on the wire, and as itself inside JSON.
pub mod json {
    use serde::de::{DeserializeOwned, Error as _};
    use serde::ser::Error as _;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::limits;

    pub fn serialize<T: Serialize, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            return value.serialize(to);
        }
        to.serialize_str(&serde_json::to_string(value).map_err(S::Error::custom)?)
    }

    pub fn deserialize<'de, T, D>(from: D) -> Result<T, D::Error>
    where
        T: DeserializeOwned,
        D: Deserializer<'de>,
    {
        if from.is_human_readable() {
            return T::deserialize(from);
        }
        let text = <&str>::deserialize(from)?;
        limits::check_bytes("a payload or filter", text.len(), limits::VALUE_BYTES)
            .map_err(D::Error::custom)?;
        crate::json::parse(text.as_bytes()).map_err(D::Error::custom)
    }
}
