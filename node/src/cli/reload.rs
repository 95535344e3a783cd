//! What `serve` does on SIGHUP: it takes a new log level and a new HTTP certificate.
//!
//! Nothing that goes wrong here stops the node. What cannot be used is logged, and the old stays.
//! Successes are logged as warnings, so that they show at the default level.

use std::collections::BTreeSet;
use std::time::Duration;

use clewdb_protocol::{Error, Result, blocking};
use tokio::time::timeout;

use super::serve::{Serve, Values, interpret};
use super::telemetry::LogLevel;
use crate::Node;
use crate::config::Settings;

/// How long the file of settings may take to read, as it can on a mount that hangs.
const READ_TIME: Duration = Duration::from_secs(10);

pub(super) struct Reloader {
    serve: Serve,
    /// The settings with which the node started.
    started: Values,
    level: LogLevel,
}

impl Reloader {
    pub(super) fn new(serve: Serve, started: Values, level: LogLevel) -> Self {
        Self { serve, started, level }
    }

    pub(super) async fn reload(&self, node: &Node) {
        let (values, files) = match self.reload_settings().await {
            Ok((values, Settings { http, .. })) => (Some(values), http.cert.zip(http.key)),
            Err(error) => {
                let cause = error.message();
                tracing::error!(?cause, "cannot reload the settings; the old ones stay");
                (None, None)
            }
        };
        let names_files = files.is_some();
        let outcome = node.replace_certificate(files).await;
        match outcome.as_ref().map(|outcome| outcome.as_ref().map_err(Error::message)) {
            Some(Ok(())) => tracing::warn!("reloaded the HTTP certificate"),
            Some(Err(cause)) => {
                tracing::error!(?cause, "cannot reload the HTTP certificate; the old one stays");
            }
            None => {}
        }
        if let Some(values) = values {
            // The files may change, but TLS is turned on or off only by a start.
            let keeps_tls = names_files && outcome.is_some();
            self.report_unapplied(&values, keeps_tls);
        }
    }

    /// Checks the settings as a start would, and only then takes their log level.
    async fn reload_settings(&self) -> Result<(Values, Settings)> {
        let serve = self.serve.clone();
        let read = timeout(READ_TIME, blocking::run(move || serve.values())).await;
        let values = read.map_err(|_| Error::unavailable("the file was not read in time"))??;
        let (config, logging) = interpret(values.clone())?;
        let settings = config.resolve()?;
        let level = self.level.set(logging);
        tracing::warn!("reloaded the log level, which is {level}");
        Ok((values, settings))
    }

    fn report_unapplied(&self, values: &Values, keeps_tls: bool) {
        let is_unapplied = |name: &&String| match name.as_str() {
            "log" => false,
            "http-cert" | "http-key" if keeps_tls => false,
            name => values.get(name) != self.started.get(name),
        };
        let settings: BTreeSet<_> =
            values.keys().chain(self.started.keys()).filter(is_unapplied).collect();
        if !settings.is_empty() {
            tracing::warn!(?settings, "these settings have changed, and need a restart");
        }
    }
}
