//! The names of a store's files, and the numbers in them.

use std::fmt;

/// The number in a table's file name. A store never gives it to another table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u64);

/// A store's logs are numbered from 1, without gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::storage) struct LogNumber(pub u64);

impl LogNumber {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::storage) enum FileName {
    Manifest,
    Control,
    Log(LogNumber),
    /// A log that had lost writes, kept until they have been replaced.
    DamagedLog(LogNumber),
    Table(TableId),
}

impl FileName {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let read = |number: &str| number.parse::<u64>().ok().map(|number| number & MAX_NUMBER);
        let parsed = match name.split_once('.') {
            Some((number, "log")) => Self::Log(LogNumber(read(number)?)),
            Some((number, "log.damaged")) => Self::DamagedLog(LogNumber(read(number)?)),
            Some((number, "sst")) => Self::Table(TableId(read(number)?)),
            None if name == "CONTROL" => Self::Control,
            _ => Self::Manifest,
        };
        (parsed.to_string() == name).then_some(parsed)
    }
}

/// A file with a higher number is not ours, so counting on from one that is cannot overflow.
const MAX_NUMBER: u64 = u64::MAX >> 1;

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => f.write_str("MANIFEST"),
            Self::Control => f.write_str("CONTROL"),
            Self::Log(number) => write!(f, "{:08}.log", number.0),
            Self::DamagedLog(number) => write!(f, "{:08}.log.damaged", number.0),
            Self::Table(id) => write!(f, "{:08}.sst", id.0),
        }
    }
}
