//! The settings of a node's membership.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::{Error, Result, limits};

use crate::cluster::clock::{SystemTime, TimeSource};
use crate::cluster::ring::MAX_REPLICAS;
use crate::cluster::swim;

/// N for a cluster whose founder was not given one.
pub const DEFAULT_REPLICAS: usize = 3;
const LONGEST_INTERVAL: Duration = Duration::from_secs(86_400);

/// How a node finds its cluster and watches its peers.
#[derive(Clone, Debug)]
pub struct Config {
    /// Unique in the cluster. Without one, a node keeps the name it has, or takes one from its id.
    pub name: Option<String>,
    /// Where peers reach this node. An embedded node that opens no socket has none.
    pub advertise: Option<String>,
    /// Nodes to ask for admission. With none, an empty node founds a cluster.
    pub seeds: Vec<String>,
    /// N. It is fixed at founding; any other value given later stops start-up.
    pub replicas: Option<usize>,
    /// How long a new node waits for a seed to admit it.
    pub seed_timeout: Duration,
    /// How often a node probes one of its peers.
    pub probe_interval: Duration,
    /// The least time that a suspected node has to refute the suspicion.
    pub suspicion_timeout: Duration,
    pub time: Arc<dyn TimeSource>,
    /// The highest feature level that this node supports. Tests lower it to play an older release,
    /// and must then also limit the node's network to that level's protocol version.
    #[doc(hidden)]
    pub max_feature_level: FeatureLevel,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: None,
            advertise: None,
            seeds: Vec::new(),
            replicas: None,
            seed_timeout: Duration::from_secs(30),
            probe_interval: Duration::from_millis(500),
            suspicion_timeout: Duration::from_secs(4),
            time: Arc::new(SystemTime::default()),
            max_feature_level: FeatureLevel::NEWEST,
        }
    }
}

impl Config {
    /// The seeds, less this node itself.
    pub(super) fn other_seeds(&self) -> impl Iterator<Item = &str> {
        self.seeds
            .iter()
            .map(String::as_str)
            .filter(|&seed| Some(seed) != self.advertise.as_deref())
    }

    pub(in crate::cluster) fn detector(&self) -> swim::Settings {
        swim::Settings {
            addr: self.advertise.as_deref().unwrap_or_default().into(),
            seeds: self.other_seeds().map(Arc::from).collect(),
            timing: self.timing(),
        }
    }

    pub(in crate::cluster) fn timing(&self) -> swim::Timing {
        let Self { probe_interval, suspicion_timeout, .. } = *self;
        swim::Timing { probe_interval, suspicion_timeout }
    }

    /// Names the first setting that cannot work.
    pub fn validate(&self) -> Result<()> {
        let intervals = [
            ("seed_timeout", self.seed_timeout),
            ("probe_interval", self.probe_interval),
            ("suspicion_timeout", self.suspicion_timeout),
        ];
        for (setting, interval) in intervals {
            if !(Duration::from_millis(5)..=LONGEST_INTERVAL).contains(&interval) {
                return Err(Error::invalid(format!(
                    "{setting} is {interval:?}; set it between 5 ms and a day"
                )));
            }
        }
        if self.suspicion_timeout < self.probe_interval {
            return Err(Error::invalid(
                "suspicion_timeout is shorter than probe_interval, so a suspected node would have \
                 no time to answer; raise it",
            ));
        }
        if let Some(replicas) = self.replicas.filter(|n| !(1..=MAX_REPLICAS).contains(n)) {
            return Err(Error::invalid(format!(
                "replicas is {replicas}; set it between 1 and {MAX_REPLICAS}"
            )));
        }
        if !(FeatureLevel::V1..=FeatureLevel::NEWEST).contains(&self.max_feature_level) {
            return Err(Error::invalid(format!(
                "max_feature_level is {}; set it between 1 and {}",
                self.max_feature_level,
                FeatureLevel::NEWEST
            )));
        }
        if self.advertise.is_none() && !self.seeds.is_empty() {
            return Err(Error::invalid(
                "seeds are set, but this node has no address at which they could answer; set listen",
            ));
        }
        self.name.as_ref().map_or(Ok(()), |name| limits::check_name("name", name))
    }
}
