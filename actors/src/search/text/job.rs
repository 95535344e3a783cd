//! Runs segment writers off the tokio workers, and carries what they write to storage.
//!
//! A job reaches storage only through a task of the actor, so it stops at its next write once that
//! actor has been killed.

use bytes::Bytes;
use clewdb_protocol::{Durability, Error, Result, blocking};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use super::TIMEOUT;
use crate::storage::{Condition, Storage, Write};

const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 4;

/// Where a job puts its records.
pub(super) struct PageSink {
    sender: mpsc::Sender<Vec<Write>>,
    batch: Vec<Write>,
    bytes: usize,
}

/// A job's error, and the keys that it may have written.
pub(super) struct Failure {
    pub(super) cause: Error,
    pub(super) garbage: Vec<Bytes>,
}

impl PageSink {
    pub(super) fn put(&mut self, write: Write) -> Result<()> {
        self.bytes += write.record.value.as_ref().map_or(0, Bytes::len);
        self.batch.push(write);
        if self.bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        let batch = std::mem::take(&mut self.batch);
        if batch.is_empty() {
            return Ok(());
        }
        let is_sent = match self.sender.try_send(batch) {
            Err(TrySendError::Full(batch)) => self.sender.blocking_send(batch).is_ok(),
            tried => tried.is_ok(),
        };
        if is_sent { Ok(()) } else { Err(Error::unavailable("the job was abandoned")) }
    }
}

/// Returns once the job has ended and all that it wrote can be read.
pub(super) async fn run<T: Send + 'static>(
    storage: &Storage,
    job: impl FnOnce(&mut PageSink) -> Result<T> + Send + 'static,
) -> Result<T, Failure> {
    // A simulated job shares its thread with the task that stores its batches, so it cannot wait.
    let room = if blocking::is_simulated() { Semaphore::MAX_PERMITS } else { BATCHES_IN_FLIGHT };
    let (sender, mut batches) = mpsc::channel(room);
    let working = blocking::run(move || {
        let mut sink = PageSink { sender, batch: Vec::new(), bytes: 0 };
        job(&mut sink).and_then(|output| sink.flush().map(|()| output))
    });
    let mut garbage = Vec::new();
    let keys = &mut garbage;
    let storing = async move {
        while let Some(batch) = batches.recv().await {
            keys.extend(batch.iter().map(|write| write.key.clone()));
            store(storage, batch).await?;
        }
        Ok(())
    };
    let (stored, output) = tokio::join!(storing, working);
    stored.and(output).map_err(|cause| Failure { cause, garbage })
}

/// Nothing here needs a sync: what a power cut loses is made again from the documents.
pub(super) async fn store(storage: &Storage, writes: Vec<Write>) -> Result<()> {
    let deadline = Instant::now() + TIMEOUT;
    storage.write(writes, Condition::Always, Durability::Buffered, deadline).await.map(drop)
}
