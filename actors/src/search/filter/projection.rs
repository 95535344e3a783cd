//! Parses some of a stored payload's top-level fields, and steps over the rest.

use std::fmt;

use clewdb_protocol::{Payload, Result};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use crate::search::record::DocumentRef;

/// The payload's fields that are among `names`, which are sorted.
pub fn project(document: &DocumentRef<'_>, names: &[String]) -> Result<Payload> {
    let mut fields = Payload::new();
    if names.is_empty() {
        return Ok(fields);
    }
    let mut json = serde_json::Deserializer::from_slice(document.payload_json());
    match json.deserialize_map(Fields { names, into: &mut fields }) {
        Ok(()) => Ok(fields),
        // The full parse meets the same fault, and words the error.
        Err(_) => document.payload(),
    }
}

struct Fields<'a> {
    names: &'a [String],
    into: &'a mut Payload,
}

impl<'de> Visitor<'de> for Fields<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(wanted) = map.next_key_seed(Name(self.names))? {
            match wanted {
                Some(name) => _ = self.into.insert(name.clone(), map.next_value()?),
                None => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

/// Looks a field's name up without copying it.
struct Name<'a>(&'a [String]);

impl<'de, 'a> DeserializeSeed<'de> for Name<'a> {
    type Value = Option<&'a String>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Self::Value, D::Error> {
        from.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for Name<'a> {
    type Value = Option<&'a String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.0.binary_search_by(|it| it.as_str().cmp(name)).ok().map(|at| &self.0[at]))
    }
}
