//! What Linux says of a process. `pid` is a number, or `self`.

use anyhow::{Context, Result};

pub const MIB: f64 = (1 << 20) as f64;

/// The bytes that it has handed to `write` and its kin.
#[cfg(feature = "embedded")]
pub fn bytes_written(pid: &str) -> Result<f64> {
    field(&format!("/proc/{pid}/io"), "wchar:")
}

/// Resident memory that no file backs.
#[cfg(feature = "embedded")]
pub fn heap_bytes(pid: &str) -> Result<f64> {
    Ok(1024.0 * field(&format!("/proc/{pid}/status"), "RssAnon:")?)
}

pub fn resident_bytes(pid: &str) -> Result<f64> {
    Ok(1024.0 * field(&format!("/proc/{pid}/status"), "VmRSS:")?)
}

/// The processor time of its present threads.
pub fn cpu_seconds(pid: &str) -> Result<f64> {
    let tasks = std::fs::read_dir(format!("/proc/{pid}/task"))?;
    tasks.map(|task| Ok(field(&format!("{}/schedstat", task?.path().display()), "")? / 1e9)).sum()
}

fn field(file: &str, name: &str) -> Result<f64> {
    let text = std::fs::read_to_string(file)?;
    let number = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    Ok(number.with_context(|| format!("{file} has no {name}"))?.parse()?)
}
