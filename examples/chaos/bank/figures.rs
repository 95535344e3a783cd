//! How each kind of work has fared, and whether enough was done for the checks to mean anything.

use std::fmt;
use std::time::{Duration, Instant};

use clewdb::{Error, ErrorKind};
use parking_lot::Mutex;

use crate::{Outcome, ensure};

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Transfers,
    Increments,
    Updates,
    Audits,
}

impl Work {
    pub const ALL: [Self; 4] = [Self::Transfers, Self::Increments, Self::Updates, Self::Audits];
}

pub struct Figures(Mutex<[Row; Work::ALL.len()]>);

#[derive(Clone)]
struct Row {
    done: u64,
    conflicts: u64,
    unknown: u64,
    refused: u64,
    last_done: Instant,
    longest_gap: Duration,
    last_error: Option<Error>,
}

impl Figures {
    pub fn new() -> Self {
        let (done, conflicts, unknown, refused, longest_gap, last_error) = Default::default();
        let last_done = Instant::now();
        let row = Row { done, conflicts, unknown, refused, last_done, longest_gap, last_error };
        Self(Mutex::new(Work::ALL.map(|_| row.clone())))
    }

    /// Fails on an error that no kill or partition explains.
    pub fn count(&self, work: Work, result: clewdb::Result<()>) -> Outcome {
        let row = &mut self.0.lock()[work as usize];
        let Err(error) = result else {
            row.longest_gap = row.longest_gap.max(row.last_done.elapsed());
            (row.done, row.last_done) = (row.done + 1, Instant::now());
            return Ok(());
        };
        match error.kind() {
            ErrorKind::Conflict => row.conflicts += 1,
            ErrorKind::OutcomeUnknown => row.unknown += 1,
            // A snapshot is not found once its connection has ended.
            ErrorKind::Unavailable | ErrorKind::Overloaded | ErrorKind::NotFound => {
                row.refused += 1
            }
            _ => return Err(format!("one of the {work:?} failed with {error:?}").into()),
        }
        row.last_error = Some(error);
        Ok(())
    }

    pub fn done(&self) -> [u64; Work::ALL.len()] {
        self.0.lock().each_ref().map(|row| row.done)
    }

    /// Fails unless each kind of work has been done that many times.
    pub fn check_done(&self, least: [u64; Work::ALL.len()]) -> Outcome {
        Work::ALL.into_iter().zip(self.0.lock().iter()).zip(least).try_for_each(
            |((work, row), least)| {
                let Row { done, last_error, .. } = row;
                ensure(*done >= least, || {
                    format!(
                        "{done} of {least} {work:?} were done; the last error was {last_error:?}"
                    )
                })
            },
        )
    }

    /// Each kind of work must have been done once a second, and transfers must have met each other.
    pub fn check_progress(&self, elapsed: Duration) -> Outcome {
        let enough = self.check_done(Work::ALL.map(|_| elapsed.as_secs()));
        enough.map_err(|cause| format!("too little progress: {cause}"))?;
        let conflicts = self.0.lock()[Work::Transfers as usize].conflicts;
        ensure(conflicts > 0, || "too little progress: no transfer met another".into())
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:12}      done  conflicts    unknown    refused  longest with none done", "")?;
        for (work, row) in Work::ALL.iter().zip(self.0.lock().iter()) {
            let Row { done, conflicts, unknown, refused, longest_gap, .. } = row;
            let work = format!("{work:?}");
            write!(
                f,
                "\n  {work:10}{done:10} {conflicts:10} {unknown:10} {refused:10}  {longest_gap:.1?}"
            )?;
        }
        Ok(())
    }
}
