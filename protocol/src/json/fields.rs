//! Finds some of a payload's top-level fields in one pass, so that many paths need not each look.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Json;

/// An object in which a path can start.
pub trait Lookup<'a> {
    fn field(&self, name: &str) -> Option<Json<'a>>;

    /// How many bytes finding a field reads, at most.
    fn work(&self) -> usize {
        0
    }
}

impl<'a> Lookup<'a> for Json<'a> {
    fn field(&self, name: &str) -> Option<Self> {
        self.get(name)
    }

    fn work(&self) -> usize {
        self.text().len()
    }
}

/// The text of the fields that were asked for and found, by name.
pub struct Fields<'a>(Vec<(&'a str, Json<'a>)>);

impl<'a> Fields<'a> {
    /// Those of `names`, which are sorted, that `payload` has. It fails if that is not an object.
    pub fn of(payload: &'a [u8], names: &'a [String]) -> serde_json::Result<Self> {
        if names.is_empty() {
            return Ok(Self(Vec::new()));
        }
        serde_json::Deserializer::from_slice(payload).deserialize_map(Wanted(names))
    }
}

impl<'a> Lookup<'a> for Fields<'a> {
    fn field(&self, name: &str) -> Option<Json<'a>> {
        self.0.binary_search_by_key(&name, |(name, _)| name).ok().map(|at| self.0[at].1)
    }
}

struct Wanted<'a>(&'a [String]);

impl<'a> Visitor<'a> for Wanted<'a> {
    type Value = Fields<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Fields<'a>, A::Error> {
        let mut found = Vec::new();
        while let Some(wanted) = map.next_key_seed(Name(self.0))? {
            match wanted {
                Some(name) => {
                    found.push((name, Json::new(map.next_value::<&RawValue>()?.get().as_bytes())));
                }
                None => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        found.sort_unstable_by_key(|(name, _)| *name);
        Ok(Fields(found))
    }
}

/// Looks a field's name up without copying it.
struct Name<'a>(&'a [String]);

impl<'de, 'a> DeserializeSeed<'de> for Name<'a> {
    type Value = Option<&'a str>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Self::Value, D::Error> {
        from.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for Name<'a> {
    type Value = Option<&'a str>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.0.binary_search_by(|it| it.as_str().cmp(name)).ok().map(|at| &*self.0[at]))
    }
}
