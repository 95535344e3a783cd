//! Conditions on a document's id, payload and vectors.

use serde::{Deserialize, Serialize};

use crate::{Error, Result, limits};

/// A condition on documents, written in JSON as in Qdrant's API.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter(serde_json::Value);

impl Filter {
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        limits::check_nesting(&self.0, 0)
    }
}

impl std::str::FromStr for Filter {
    type Err = Error;

    fn from_str(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|cause| Error::invalid(format!("bad filter: {cause}")))
    }
}
