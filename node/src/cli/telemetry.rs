//! The process-wide logging and metrics of `serve`. The library installs neither.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};
use metrics_exporter_prometheus::PrometheusBuilder;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Registry, reload};

use crate::config::Exposition;

/// Every histogram is of seconds.
const BUCKETS: [f64; 17] = [
    0.000_025, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25,
    0.5, 1.0, 2.5, 10.0, 30.0,
];
const UPKEEP: Duration = Duration::from_secs(1);

/// Installs the recorder. Call it before the node starts and registers its handles.
pub(super) fn install_metrics() -> Exposition {
    let recorder = PrometheusBuilder::new()
        .set_buckets(&BUCKETS)
        .and_then(PrometheusBuilder::install_recorder)
        .expect("there are buckets, and a process serves only once");
    let upkeep = recorder.clone();
    // Samples pile up until they are put in buckets, also if nobody ever scrapes.
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(UPKEEP);
            upkeep.run_upkeep();
        }
    });
    Exposition(Arc::new(move || recorder.render()))
}

/// Logs to standard error.
pub(super) struct Logging {
    filter: EnvFilter,
    json: bool,
}

impl Logging {
    pub(super) fn new(level: Option<&str>, format: Option<&str>) -> Result<Self> {
        let level = level.unwrap_or("warn");
        let bad_level = || {
            Error::invalid(format!(
                "log is {level:?}; write error, warn, info or debug, or a filter such as \
                 warn,clewdb_actors::cluster=debug"
            ))
        };
        // A bare word would be taken for a module's name, and would silence everything.
        let sound = |part: &str| {
            part.contains('=') || part.parse::<tracing::level_filters::LevelFilter>().is_ok()
        };
        let filter = EnvFilter::try_new(level)
            .ok()
            .filter(|_| level.split(',').all(sound))
            .ok_or_else(bad_level)?;
        match format.unwrap_or("text") {
            format @ ("text" | "json") => Ok(Self { filter, json: format == "json" }),
            other => Err(Error::invalid(format!("log-format is {other:?}; write text or json"))),
        }
    }

    pub(super) fn install(self) -> LogLevel {
        let (filter, handle) = reload::Layer::new(self.filter);
        let registry = tracing_subscriber::registry().with(filter);
        let logs = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
        if self.json {
            registry.with(logs.json()).init();
        } else {
            registry.with(logs.with_ansi(std::io::stderr().is_terminal())).init();
        }
        LogLevel(handle)
    }
}

/// Changes what the installed logging lets through.
pub(super) struct LogLevel(reload::Handle<EnvFilter, Registry>);

impl LogLevel {
    /// Takes the level of `logging`, and returns it as text.
    pub(super) fn set(&self, logging: Logging) -> String {
        let level = logging.filter.to_string();
        // This fails only once the subscriber is gone, and the process's never goes.
        _ = self.0.reload(logging.filter);
        level
    }
}
