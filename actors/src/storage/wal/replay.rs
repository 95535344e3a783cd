//! Reading logs back, and telling a torn tail from damage.
//!
//! An invalid frame is damage if a later frame, the next log's header or the control file says that
//! it had been synced. Otherwise the log ends there: what follows was never acknowledged as durable.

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

/// How far the logs are known to reach.
#[derive(Clone, Copy, Debug)]
pub(in crate::storage) struct LogEnd {
    /// This log exists.
    pub log: LogNumber,
    /// Every write through this one has been synced.
    pub durable: SeqNo,
}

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
    end: Option<LogEnd>,
    memtable: &Memtable,
) -> Result<Replayed> {
    let mut replayed =
        Replayed { last_seq: after, last_log: first, files: 0, bytes: 0, damage: Vec::new() };
    let logs = replayed.open(dir, first, end.map_or(first, |end| end.log))?;
    for (index, log) in logs.iter().enumerate() {
        let next = logs.get(index + 1).filter(|next| next.number == log.number.next());
        let next = next.and_then(|next| next.header);
        // Without the next log's header, nothing says which of the writes were in an earlier log.
        let covers =
            |end: &LogEnd| log.number == end.log || (log.number < end.log && next.is_some());
        let durable = end.filter(covers).map_or(SeqNo(0), |end| end.durable);
        replayed.read(log, next, durable, memtable);
    }
    Ok(replayed)
}

impl Replayed {
    /// Every log from `first` through `last` must exist, and later ones may.
    fn open(&mut self, dir: &Directory, first: LogNumber, last: LogNumber) -> Result<Vec<LogFile>> {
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
        self.damage.extend((expected <= last).then(|| missing(expected)));
        Ok(logs)
    }

    fn read(
        &mut self,
        log: &LogFile,
        next: Option<LogHeader>,
        durable: SeqNo,
        memtable: &Memtable,
    ) {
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
        let synced = if all_synced { limit } else { limit.min(durable) };
        if seq < synced && self.damage.len() == known_before {
            let what = format!("its last {} synced writes are unreadable", synced.0 - seq.0);
            self.damage.push((log.number, Error::corruption(&log.path, Some(end as u64), what)));
        }
        self.last_seq = self.last_seq.max(seq);
    }
}
