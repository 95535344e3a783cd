//! The form in which a cluster map travels and is stored.

use std::ops::Deref;
use std::sync::Arc;

use clewdb_protocol::codec;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::ClusterMap;

/// A map that is encoded as JSON, and checked whenever it is decoded.
#[derive(Clone, Debug, PartialEq)]
pub struct CheckedMap(pub Arc<ClusterMap>);

impl Deref for CheckedMap {
    type Target = ClusterMap;

    fn deref(&self) -> &ClusterMap {
        &self.0
    }
}

impl Serialize for CheckedMap {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        codec::json::serialize(&self.0, to)
    }
}

impl<'de> Deserialize<'de> for CheckedMap {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let map: Arc<ClusterMap> = codec::json::deserialize(from)?;
        map.check().map_err(D::Error::custom)?;
        Ok(Self(map))
    }
}
