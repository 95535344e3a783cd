//! A suite's samples, as a Markdown table of medians and as JSON.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

pub const OURS: &str = "ClewDB";

/// Which way a row is better. The ratio is ours to the best peer's either way.
#[derive(Clone, Copy, Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Better {
    Higher,
    Lower,
}

#[derive(Default, Serialize)]
pub struct Results {
    rows: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    better: Better,
    engines: Vec<Samples>,
}

#[derive(Serialize)]
struct Samples {
    engine: String,
    samples: Vec<f64>,
}

impl Samples {
    fn median(&self) -> f64 {
        let mut sorted = self.samples.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }
}

impl Row {
    fn median(&self, engine: &str) -> Option<f64> {
        self.engines.iter().find(|it| it.engine == engine).map(Samples::median)
    }

    fn ratio(&self) -> Option<f64> {
        let peers = self.engines.iter().filter(|it| it.engine != OURS).map(Samples::median);
        let best = match self.better {
            Better::Higher => peers.reduce(f64::max),
            Better::Lower => peers.reduce(f64::min),
        };
        Some(self.median(OURS)? / best?)
    }
}

impl Results {
    pub fn add(&mut self, name: &str, better: Better, engine: &str, sample: f64) {
        eprintln!("{engine}: {name}: {}", figure(sample));
        let new_row = || Row { name: name.into(), better, engines: Vec::new() };
        let row = find_or_push(&mut self.rows, |row| row.name == name, new_row);
        let new_samples = || Samples { engine: engine.into(), samples: Vec::new() };
        find_or_push(&mut row.engines, |it| it.engine == engine, new_samples).samples.push(sample);
    }

    /// Prints the table, and writes `NAME.md` and `NAME.json`.
    pub fn save(&self, directory: &Path, name: &str) -> Result<()> {
        let mut engines = Vec::new();
        for Samples { engine, .. } in self.rows.iter().flat_map(|row| &row.engines) {
            find_or_push(&mut engines, |it| it == engine, || engine.clone());
        }
        let mut table = format!("| | {} | Ratio |\n|---|", engines.join(" | "));
        table += &"--:|".repeat(engines.len() + 1);
        for row in &self.rows {
            write!(table, "\n| {} |", row.name)?;
            for engine in &engines {
                write!(table, " {} |", row.median(engine).map(figure).unwrap_or_default())?;
            }
            write!(table, " {} |", row.ratio().map(|it| format!("{it:.2}")).unwrap_or_default())?;
        }
        println!("{table}");
        std::fs::write(directory.join(format!("{name}.md")), table + "\n")?;
        Ok(std::fs::write(directory.join(format!("{name}.json")), serde_json::to_vec(self)?)?)
    }
}

fn find_or_push<T>(
    items: &mut Vec<T>,
    wanted: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> &mut T {
    match items.iter().position(wanted) {
        Some(place) => &mut items[place],
        None => items.push_mut(new()),
    }
}

/// Three significant digits, since the machines that run this vary by more.
fn figure(value: f64) -> String {
    let magnitude = value.max(1e-3).log10().floor() as i32;
    if magnitude < 3 {
        return format!("{value:.*}", (2 - magnitude) as usize);
    }
    let unit = 10_f64.powi(magnitude - 2);
    let mut digits = format!("{:.0}", (value / unit).round() * unit);
    for place in (1..=(digits.len() - 3)).rev().step_by(3) {
        digits.insert(place, ',');
    }
    digits
}
