//! The JSON of what a transaction's gets found, written without building a tree.

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::commit::{Item, VersionedDocument};
use crate::memory::Buffer;
use crate::{RecordVersion, Result, Versioned};

/// What one get found.
pub(crate) enum Found {
    Nothing,
    Value(Versioned<Bytes>),
    Document(VersionedDocument),
}

impl Found {
    pub(crate) fn version(&self) -> Option<RecordVersion> {
        match self {
            Self::Nothing => None,
            Self::Value(found) => Some(found.version),
            Self::Document(found) => Some(RecordVersion::new(found.version)),
        }
    }

    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::Value(found) => found.value.len(),
            Self::Document(found) => found.document.size(),
        }
    }
}

/// The reply, whose bytes hold their own memory.
pub(crate) fn render(gets: &[Item], found: &[Found]) -> Result<Bytes> {
    #[derive(Serialize)]
    struct Reply<'a> {
        entries: Vec<Entry<'a>>,
    }

    let entries = gets.iter().zip(found).map(|(item, found)| Entry(item, found)).collect();
    let mut text = Buffer::default();
    text.push_json(&Reply { entries })?;
    Ok(text.into_bytes())
}

struct Entry<'a>(&'a Item, &'a Found);

impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let (Self(item, found), mut map) = (self, to.serialize_map(None)?);
        match item {
            Item::Key(key) => put_bytes(&mut map, ["key", "key_base64"], key)?,
            Item::Document(collection, id) => {
                map.serialize_entry("collection", collection)?;
                map.serialize_entry("id", id)?;
            }
        }
        match found {
            Found::Nothing if matches!(item, Item::Key(_)) => map.serialize_entry("value", &())?,
            Found::Nothing => map.serialize_entry("payload", &())?,
            Found::Value(found) => {
                put_bytes(&mut map, ["value", "value_base64"], &found.value)?;
                if let Some(time) = found.expires_at_ms {
                    map.serialize_entry("expires_at_ms", &time)?;
                }
            }
            Found::Document(VersionedDocument { document, .. }) => {
                let payload = serde_json::from_slice::<&RawValue>(document.payload.text());
                map.serialize_entry("payload", payload.map_err(S::Error::custom)?)?;
                map.serialize_entry("vectors", &document.vectors)?;
            }
        }
        map.serialize_entry("version", &found.version())?;
        map.end()
    }
}

fn put_bytes<M: SerializeMap>(map: &mut M, names: [&str; 2], bytes: &[u8]) -> Result<(), M::Error> {
    match str::from_utf8(bytes) {
        Ok(text) => map.serialize_entry(names[0], text),
        Err(_) => {
            map.serialize_entry(names[1], &format_args!("{}", Base64Display::new(bytes, &STANDARD)))
        }
    }
}
