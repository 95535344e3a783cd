//! Appending to a log. After any error it must be dropped, and never written again.

use std::path::PathBuf;
use std::sync::Arc;

use clewdb_protocol::Result;
use parking_lot::Mutex;

use super::LogHeader;
use super::format::HEADER_BYTES;
use crate::storage::Change;
use crate::storage::disk::{Directory, File, FileName, LogNumber, SyncPoint, failure};

/// How much space is written ahead of the frames: as much as the log holds, within these bounds.
const AHEAD_BYTES: std::ops::Range<u64> = 32 << 10..1 << 20;
/// The cost of syncing a frame this large is in its bytes, which writing ahead would double.
const LARGE_FRAME_BYTES: usize = 128 << 10;

/// An obsolete log whose file the manifest has kept, so that the writer can start the next log in
/// it.
pub(in crate::storage) type RecycledLog = Arc<Mutex<Option<LogNumber>>>;

pub(in crate::storage) struct Log {
    file: Box<dyn File>,
    path: PathBuf,
    header: LogHeader,
    end: u64,
    synced: u64,
    /// Where the last frame starts.
    last: u64,
    /// How much of the file has been written once. Syncing there changes no metadata, and takes
    /// less than half as long.
    prepared: u64,
    frame: Vec<u8>,
}

impl Log {
    /// Starts a log, in the space of the obsolete log `recycled_log` if there is one.
    pub fn create(
        dir: &Directory,
        header: LogHeader,
        recycled_log: Option<LogNumber>,
    ) -> Result<Self> {
        let name = FileName::Log(header.number);
        let recycled = recycled_log
            .and_then(|recycled_log| dir.draft_over(name, FileName::Log(recycled_log)).ok());
        let mut draft = recycled.map_or_else(|| dir.draft(name), Ok)?;
        draft.append(&header.encode())?;
        let (prepared, end) = (draft.room, HEADER_BYTES as u64);
        let file = draft.sync(SyncPoint::LogHeader)?.publish()?;
        dir.sync(SyncPoint::LogName)?;
        let (path, frame) = (dir.path_of(name), Vec::new());
        Ok(Self { file, path, header, end, synced: end, last: end, prepared, frame })
    }

    /// Hands `changes` to the operating system as one frame, in one call. Returns its size.
    pub fn append(&mut self, changes: &[Change]) -> Result<u64> {
        self.header.frame(&mut self.frame, self.end, self.synced, changes);
        let written = self.file.write_at(self.end, &self.frame);
        written.map_err(|cause| failure("write", &self.path, &cause))?;
        let size = self.frame.len() as u64;
        (self.last, self.end) = (self.end, self.end + size);
        if self.frame.len() >= LARGE_FRAME_BYTES {
            self.frame = Vec::new();
            self.prepared = self.prepared.max(self.end);
        }
        Ok(size)
    }

    /// Makes the frames durable. When it has run out of prepared space it prepares more, up to
    /// `most_ahead` bytes.
    pub fn sync(&mut self, most_ahead: u64) -> Result<()> {
        if self.end > self.prepared {
            let ahead = self.end.clamp(AHEAD_BYTES.start, AHEAD_BYTES.end).min(most_ahead);
            // This only buys speed: on a full disk the frames may still fit.
            _ = self.file.write_at(self.end, &vec![0; ahead as usize]);
            self.prepared = self.end + ahead;
        }
        let covers_buffered = self.synced < self.last;
        self.sync_at(SyncPoint::LogFrames)?;
        if covers_buffered {
            self.write_sync_marker();
        }
        Ok(())
    }

    /// Says that all frames before the last are synced, in an empty frame that the next one
    /// replaces. Otherwise damage to any of them would pass for a torn tail, and take all later
    /// ones with it.
    fn write_sync_marker(&mut self) {
        self.header.frame(&mut self.frame, self.end, self.last, &[]);
        // The writes are durable without it.
        _ = self.file.write_at(self.end, &self.frame);
    }

    /// Syncs the log before the next one starts.
    pub fn finish(mut self) -> Result<()> {
        self.sync_at(SyncPoint::LogEnd)
    }

    /// Syncs the log and says so in an empty frame, so that later damage to any write is reported.
    pub fn close(mut self) -> Result<()> {
        self.sync_at(SyncPoint::LogEnd)?;
        self.append(&[])?;
        self.sync_at(SyncPoint::LogEnd)
    }

    fn sync_at(&mut self, why: SyncPoint) -> Result<()> {
        if self.synced < self.end {
            self.file.sync(why).map_err(|cause| failure("sync", &self.path, &cause))?;
            self.synced = self.end;
        }
        Ok(())
    }
}
