//! The form in which a cluster map travels and is stored.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::{Error, Result, codec};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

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
        let json: Box<RawValue> = codec::json::deserialize(from)?;
        parse(json.get()).map(|map| Self(Arc::new(map))).map_err(D::Error::custom)
    }
}

fn parse(json: &str) -> Result<ClusterMap> {
    /// The one field that the maps of all levels have in common.
    #[derive(Deserialize)]
    struct Header {
        #[serde(default)]
        feature_level: FeatureLevel,
    }
    let malformed = |cause| Error::invalid(format!("the cluster map is malformed: {cause}"));
    // A map of a higher level may have fields that this release would take for damage.
    let Header { feature_level } = serde_json::from_str(json).map_err(malformed)?;
    check_level("this node", FeatureLevel::NEWEST, feature_level)?;
    let map: ClusterMap = serde_json::from_str(json).map_err(malformed)?;
    map.check().map(|()| map)
}

/// Refuses `who`, which supports levels up to `supported`, a part in a cluster that is at `level`.
pub fn check_level(who: impl Display, supported: FeatureLevel, level: FeatureLevel) -> Result<()> {
    if supported >= level {
        return Ok(());
    }
    Err(Error::unsupported(format!(
        "the cluster is at feature level {level}, and {who} runs a release that supports only level \
         {supported}; run the same release as the other nodes"
    )))
}
