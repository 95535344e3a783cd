//! The control file, which holds what must outlive damage to the log: which log is the newest, how
//! far the logs are known to reach, and a copy of the `Meta` keyspace.
//!
//! The writer replaces it whole before a new log takes a write, before it acknowledges a synced
//! write to `Meta`, and at a clean shutdown.
//!
//! Release 0.1.0 leaves the file alone. That release takes no write until it has flushed every log
//! that it found, so the file is outdated exactly if the manifest no longer needs the log that it
//! names.

use std::path::Path;
use std::sync::Arc;

use clewdb_protocol::{Error, Result};

use super::disk::{Directory, FileName, LogNumber, SyncPoint};
use super::encoding::{self, FORMAT, Reader, SIGNATURE_BYTES};
use super::manifest::Manifest;
use super::wal::LogEnd;
use super::{MetaRecords, SeqNo, StoreId};

const MAGIC: &[u8; 8] = b"ClewDB/C";

#[derive(Clone, Debug)]
pub(super) struct Control {
    pub store_id: StoreId,
    pub end: LogEnd,
    /// It has every synced write that was acknowledged.
    pub meta: Arc<MetaRecords>,
}

impl Control {
    /// The file in `dir`, unless there is none or it does not describe the store of `manifest`.
    pub fn read(dir: &Directory, manifest: &Manifest) -> Result<Option<Self>> {
        if !dir.list()?.contains(&FileName::Control) {
            return Ok(None);
        }
        let control = Self::decode(&dir.map(FileName::Control)?, &dir.path_of(FileName::Control))?;
        let is_current = control.store_id == manifest.store_id
            && manifest.first_log.is_some_and(|first| first <= control.end.log);
        Ok(is_current.then_some(control))
    }

    /// After a failure, a crash may find either this file or the one before.
    pub fn write(&self, dir: &Directory) -> Result<()> {
        let mut draft = dir.draft(FileName::Control)?;
        draft.append(&self.encode())?;
        draft.sync(SyncPoint::Control)?.publish()?;
        dir.sync(SyncPoint::ControlName)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = encoding::signature(MAGIC, FORMAT);
        out.extend(self.store_id.0.to_le_bytes());
        for number in [self.end.log.0, self.end.durable.0, self.meta.0.len() as u64] {
            encoding::put_varint(&mut out, number);
        }
        for (key, value) in &self.meta.0 {
            encoding::put_bytes(&mut out, key);
            encoding::put_bytes(&mut out, value);
        }
        encoding::append_checksum(&mut out, SIGNATURE_BYTES);
        out
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        encoding::check_signature(bytes, MAGIC, path, 0)?;
        let fields = || {
            let mut reader = Reader(encoding::strip_checksum(&bytes[SIGNATURE_BYTES..])?);
            let store_id = StoreId(u128::from_le_bytes(reader.array()?));
            let mut number = || reader.varint().filter(|number| *number < u64::MAX >> 2);
            let end = LogEnd { log: LogNumber(number()?), durable: SeqNo(number()?) };
            let mut meta = MetaRecords::default();
            for _ in 0..number()? {
                meta.set(reader.bytes()?, Some(reader.bytes()?));
            }
            Some(Self { store_id, end, meta: Arc::new(meta) })
        };
        let what = "it fails its checksum; the next start writes it again";
        fields().ok_or_else(|| Error::corruption(path, None, what))
    }
}
