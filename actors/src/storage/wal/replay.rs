//! Reading logs back, and telling a torn tail from damage.
//!
//! An invalid frame is damage if a later frame, or the next log's header, says that it had been
//! synced. Otherwise the log ends there: what follows was never acknowledged as durable.

use std::iter::successors;
use std::path::PathBuf;

use bytes::Bytes;
use clewdb_protocol::{Error, ErrorKind, Result};

use super::LogHeader;
use super::format::HEADER_BYTES;
use crate::storage::SeqNo;
use crate::storage::disk::{Directory, FileName, LogNumber};
use crate::storage::memtable::Memtable;
use crate::storage::probe::Probe;

/// What a run of logs held.
pub(in crate::storage) struct Replayed {
    pub last_seq: SeqNo,
    pub last_log: LogNumber,
    pub files: u64,
    pub bytes: u64,
    /// If there is any, the memtable holds what was readable around it.
    pub damage: Vec<(LogNumber, Error)>,
}

struct LogFile {
    number: LogNumber,
    path: PathBuf,
    bytes: Bytes,
    header: Option<LogHeader>,
}

/// Replays the log `first`, which follows the write `after`, and all later ones into `memtable`.
pub(in crate::storage) fn replay(
    dir: &Directory,
    first: LogNumber,
    after: SeqNo,
    memtable: &Memtable,
) -> Result<Replayed> {
    let mut replayed =
        Replayed { last_seq: after, last_log: first, files: 0, bytes: 0, damage: Vec::new() };
    let logs = replayed.open(dir, first)?;
    for (index, log) in logs.iter().enumerate() {
        let next = logs.get(index + 1).filter(|next| next.number == log.number.next());
        replayed.read(log, next.and_then(|next| next.header), memtable);
    }
    Ok(replayed)
}

impl Replayed {
    fn open(&mut self, dir: &Directory, first: LogNumber) -> Result<Vec<LogFile>> {
        let (mut logs, mut expected) = (Vec::new(), first);
        let missing = |number| {
            let path = dir.path_of(FileName::Log(number));
            (number, Error::corruption(&path, None, "the file is missing"))
        };
        for name in dir.list()? {
            let FileName::Log(number) = name else { continue };
            if number < first {
                continue;
            }
            self.damage.extend((number != expected).then(|| missing(expected)));
            let (path, bytes) = (dir.path_of(name), dir.map(name)?);
            let header = match LogHeader::decode(&bytes, number, &path) {
                Ok(header) => Some(header),
                Err(error) if error.kind() == ErrorKind::Corruption => {
                    self.damage.push((number, error));
                    None
                }
                Err(error) => return Err(error),
            };
            (self.last_log, expected) = (number, number.next());
            self.files += 1;
            self.bytes += bytes.len() as u64;
            logs.push(LogFile { number, path, bytes, header });
        }
        self.damage.extend(logs.is_empty().then(|| missing(first)));
        Ok(logs)
    }

    fn read(&mut self, log: &LogFile, next: Option<LogHeader>, memtable: &Memtable) {
        let guess = || LogHeader::guess(&log.bytes, log.number, self.last_seq);
        let header = log.header.unwrap_or_else(guess);
        let frames_from = |offset| {
            let find = |offset| header.find_frame(&log.bytes, offset);
            successors(find(offset), move |frame| find(frame.end))
        };
        let known_before = self.damage.len();
        let mut report = |offset: usize, what: String| {
            self.damage.push((log.number, Error::corruption(&log.path, Some(offset as u64), what)));
        };
        let limit = next.map_or(SeqNo::LATEST, |next| next.after);
        let all_synced = next.is_some_and(|next| next.follows_synced);

        let (mut seq, mut end, mut writes) = (header.after, HEADER_BYTES, Vec::new());
        while seq < limit {
            let Some(frame) = header.find_frame(&log.bytes, end) else { break };
            if frame.offset > end {
                if !all_synced && !frames_from(frame.offset).any(|later| later.synced > end) {
                    break;
                }
                let lost = frame.offset - end;
                report(end, format!("{lost} bytes of synced writes fail their checksum"));
            }
            end = frame.end;
            if frame.decode(&mut writes).is_none() {
                report(frame.offset, "a frame is malformed".into());
                continue;
            }
            for &(keyspace, key, record) in &writes {
                seq.0 += 1;
                memtable.insert(&Probe::new(keyspace, key, seq), record);
            }
        }
        if all_synced && seq < limit && self.damage.len() == known_before {
            let what = format!("its last {} synced writes are unreadable", limit.0 - seq.0);
            self.damage.push((log.number, Error::corruption(&log.path, Some(end as u64), what)));
        }
        self.last_seq = self.last_seq.max(seq);
    }
}
