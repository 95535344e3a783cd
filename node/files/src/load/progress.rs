//! What the user sees on standard error while a file is worked through.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

const TICK: Duration = Duration::from_millis(100);

/// A bar that shows only on a terminal, and is wiped when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// Counts rows, up to `total` if that is known.
    pub fn rows(stage: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {human_pos}/{human_len} rows, {eta} left",
            None => "{msg} {spinner} {human_pos} rows",
        };
        Self::new(stage, total, template)
    }

    /// Shows that something which cannot be counted goes on.
    pub fn waiting(stage: &'static str) -> Self {
        Self::new(stage, None, "{msg} {spinner} {elapsed}")
    }

    /// Fills up as `duration` passes.
    pub fn timed(stage: &'static str, duration: Duration) -> Self {
        let progress = Self::new(stage, Some(1000), "{msg} {wide_bar} {elapsed}");
        let bar = progress.0.downgrade();
        tokio::spawn(async move {
            while let Some(bar) = bar.upgrade().filter(|bar| !bar.is_finished()) {
                bar.set_position((1000.0 * bar.elapsed().div_duration_f64(duration)) as u64);
                tokio::time::sleep(TICK).await;
            }
        });
        progress
    }

    /// Counts `rows` more as done.
    pub fn advance(&self, rows: u64) {
        self.0.inc(rows);
    }

    /// Prints a note above the bar.
    pub fn note(&self, text: impl Display) {
        self.0.suspend(|| note(text));
    }

    fn new(stage: &'static str, total: Option<u64>, template: &str) -> Self {
        let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new).with_message(stage);
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style);
        }
        if !bar.is_hidden() {
            bar.enable_steady_tick(TICK);
        }
        Self(bar)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// Tells the user of something that was decided for them.
pub fn note(text: impl Display) {
    // An import must not fail because nobody is listening.
    _ = writeln!(std::io::stderr(), "note: {text}");
}
