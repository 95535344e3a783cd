//! The settings of all of a node's cluster actors.

use clewdb_protocol::Result;

use super::membership::{self, DEFAULT_REPLICAS};
use super::ring::MAX_REPLICAS;
use super::{hints, quorum, repair, scrub, transactions};

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub membership: membership::Config,
    pub quorum: quorum::Config,
    pub hints: hints::Config,
    pub repair: repair::Config,
    pub scrub: scrub::Config,
    pub transactions: transactions::Config,
}

impl Config {
    /// Names the first setting that cannot work.
    pub fn validate(&self) -> Result<()> {
        self.membership.validate()?;
        // N is fixed at founding, so a founder's quorums are checked before that. A node with seeds
        // is checked again once it has learned N.
        let unstated =
            if self.membership.seeds.is_empty() { DEFAULT_REPLICAS } else { MAX_REPLICAS };
        self.quorum.validate(self.membership.replicas.unwrap_or(unstated))?;
        self.hints.validate()?;
        self.scrub.validate()?;
        self.repair.validate()
    }
}
