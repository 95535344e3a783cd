//! The threads that build graphs. A simulation has none, and does the same work in order.
//!
//! The functions here must be called inside [`Pool::install`], or rayon would start a global pool.

use clewdb_protocol::{Error, Result, blocking};
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The threads that all of a node's collections share.
pub(super) struct Pool(Option<ThreadPool>);

impl Pool {
    pub(super) fn start(threads: usize) -> Result<Self> {
        if blocking::is_simulated() {
            return Ok(Self(None));
        }
        let builder = ThreadPoolBuilder::new().thread_name(|n| format!("clewdb-index-{n}"));
        let refused = |cause| Error::overloaded(format!("cannot start index threads: {cause}"));
        Ok(Self(Some(builder.num_threads(threads).build().map_err(refused)?)))
    }

    /// Runs `work` with the pool's threads at its disposal. Blocks.
    pub(super) fn install<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.0 {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}

/// How many threads share the work.
pub(super) fn threads() -> usize {
    if blocking::is_simulated() { 1 } else { rayon::current_num_threads() }
}

/// Visits every item. No thread takes more than `most_at_once` of them at a time.
pub(super) fn for_each<I, T>(items: I, most_at_once: usize, visit: impl Fn(T) + Send + Sync)
where
    I: IntoIterator<Item = T> + IntoParallelIterator<Item = T, Iter: IndexedParallelIterator>,
    T: Send,
{
    if blocking::is_simulated() {
        items.into_iter().for_each(visit);
    } else {
        items.into_par_iter().with_max_len(most_at_once).for_each(visit);
    }
}

/// The result for each item, in the items' order.
pub(super) fn map<I, T, U>(items: I, convert: impl Fn(T) -> U + Send + Sync) -> Vec<U>
where
    I: IntoIterator<Item = T> + IntoParallelIterator<Item = T>,
    T: Send,
    U: Send,
{
    if blocking::is_simulated() {
        items.into_iter().map(convert).collect()
    } else {
        items.into_par_iter().map(convert).collect()
    }
}
