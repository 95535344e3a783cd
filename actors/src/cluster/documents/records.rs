//! Pairs each item of a list with its document, and reads those a batch at a time.

use std::vec::IntoIter;

use clewdb_protocol::{DocId, Result};

use super::job::{Job, Stored};

pub(super) struct Records<T> {
    items: IntoIter<T>,
    id_of: fn(&T) -> &DocId,
    /// The documents of the first of `items`.
    read: IntoIter<Option<Stored>>,
}

impl<T> Records<T> {
    pub(super) fn new(items: Vec<T>, id_of: fn(&T) -> &DocId) -> Self {
        Self { items: items.into_iter(), id_of, read: IntoIter::default() }
    }

    /// The next item, with its document unless that is gone.
    pub(super) async fn next(&mut self, job: &Job<'_>) -> Result<Option<(T, Option<Stored>)>> {
        if self.read.len() == 0 && self.items.len() > 0 {
            self.read =
                job.read_some(self.items.as_slice().iter().map(self.id_of)).await?.into_iter();
        }
        Ok(self.items.next().zip(self.read.next()))
    }
}
