//! The process-wide logging of `serve`. The library installs none.

use std::io::IsTerminal;

use clewdb_protocol::{Error, Result};
use tracing_subscriber::EnvFilter;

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

    pub(super) fn install(self) {
        let logs =
            tracing_subscriber::fmt().with_env_filter(self.filter).with_writer(std::io::stderr);
        if self.json {
            logs.json().init();
        } else {
            logs.with_ansi(std::io::stderr().is_terminal()).init();
        }
    }
}
