//! A node's settings, as a program gives them.

mod available;
mod http;
mod settings;
mod values;

use std::ffi::OsString;
use std::path::Path;

pub(crate) use available::Available;
use clewdb_protocol::{Error, Result};
#[cfg(feature = "http")]
pub(crate) use http::Http;
pub(crate) use http::{Exposition, HttpAddr};
#[cfg(feature = "cli")]
pub(crate) use settings::SETTINGS;
pub(crate) use settings::Settings;

/// How to start a [`Node`](crate::Node). Nothing is checked until it starts.
///
/// ```no_run
/// # async fn example() -> clewdb::Result<()> {
/// let config = clewdb::Config::new("./data")
///     .listen("127.0.0.1:7434")
///     .seed("127.0.0.1:7433")
///     .cluster_key("./cluster.key")
///     .set("memory", "1GiB");
/// let node = clewdb::Node::start(config).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    values: Vec<(String, OsString)>,
    /// Set by `serve`, which has metrics to show and serves HTTP unless told not to.
    served: Option<Exposition>,
}

impl Config {
    /// A node that keeps its data in the directory `data`, and opens no socket.
    pub fn new(data: impl AsRef<Path>) -> Self {
        Self { values: Vec::new(), served: None }.set_raw("data", data.as_ref())
    }

    /// Serves QUIC on this UDP address, which makes the node a full cluster member.
    pub fn listen(self, addr: impl ToString) -> Self {
        self.set("listen", addr)
    }

    /// The address at which other nodes and clients reach this one, if not where it listens.
    pub fn advertise(self, addr: impl ToString) -> Self {
        self.set("advertise", addr)
    }

    /// Names the node. The name must be unique in its cluster.
    pub fn name(self, name: impl ToString) -> Self {
        self.set("name", name)
    }

    /// Adds a node of the cluster to enter. With no seed, an empty directory founds a cluster.
    pub fn seed(self, addr: impl ToString) -> Self {
        self.set("seed", addr)
    }

    /// A copy of the cluster's `cluster.key`, which a new node with seeds needs.
    pub fn cluster_key(self, file: impl AsRef<Path>) -> Self {
        self.set_raw("cluster-key", file.as_ref())
    }

    /// Sets anything that `clewdb serve` has a flag for, by the flag's name and in its notation.
    pub fn set(self, name: &str, value: impl ToString) -> Self {
        self.set_raw(name, value.to_string())
    }

    #[cfg(feature = "cli")]
    pub(crate) fn served(self, exposition: Exposition) -> Self {
        Self { served: Some(exposition), ..self }
    }

    pub(crate) fn set_raw(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.values.push((name.replace('_', "-"), value.into()));
        self
    }

    /// Names the first setting that is unknown or impossible.
    pub(crate) fn resolve(&self) -> Result<Settings> {
        let mut settings = Settings::fitting(Available::detect());
        if self.served.is_some() {
            settings.http.addr = HttpAddr::BesideQuic;
            settings.http.exposition.clone_from(&self.served);
        }
        for (name, value) in &self.values {
            let setting = settings::SETTINGS
                .iter()
                .find(|setting| setting.name == name)
                .ok_or_else(|| {
                    Error::invalid(format!(
                        "there is no setting {name:?}; `serve --help` lists them"
                    ))
                })?;
            (setting.apply)(&mut settings, values::Value(value))
                .map_err(|why| Error::invalid(format!("{name} is {value:?}; {why}")))?;
        }
        // The subsystems name their settings as Rust fields.
        settings.validate().map_err(|error| Error::invalid(error.message().replace('_', "-")))?;
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_refuses_nonsense_or_zero_by_name() {
        for setting in settings::SETTINGS {
            let bad = match setting.notation {
                "DURATION" => "0s",
                "N" | "SIZE" => "0",
                _ => "",
            };
            let error = Config::new("d").set(setting.name, bad).resolve().unwrap_err();
            assert!(error.message().contains(setting.name), "{}: {error}", setting.name);
        }
    }

    #[test]
    fn sizes_and_durations_are_read_with_their_units_and_the_last_value_wins() {
        let config = Config::new("d").set("memory", "8MiB").set("memory", "1 GiB");
        let settings = config.set("snapshot_idle", "1m 30s").resolve().unwrap();
        assert_eq!(
            (settings.storage.memory_bytes, settings.snapshot_idle.as_secs()),
            (1 << 30, 90)
        );
    }
}
