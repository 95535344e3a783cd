//! The remote client.
#![expect(unused_variables, reason = "the bodies follow")]

use crate::{Database, Error, Result};

/// A connection to a cluster.
#[derive(Clone, Debug)]
pub struct Client(Database);

impl Client {
    /// Connects.
    pub async fn connect<A>(addrs: A, token: impl AsRef<str>) -> Result<Self> {
        Err(Error::unsupported("not built yet"))
    }

    /// Closes.
    pub async fn close(self) {}
}

impl std::ops::Deref for Client {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}
