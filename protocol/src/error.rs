//! The one error type, sorted by what the caller should do next.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::commit::Item;
use crate::{FailedCondition, RecordVersion};

const MESSAGE_BYTES: usize = 16 << 10;

/// The result of a ClewDB operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in terms of what to do about it.
// The order of the variants is part of the serde form that programs may have stored: append only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is malformed or past a limit. Nothing was applied.
    Invalid,
    /// A collection, node, snapshot or other named thing does not exist. Nothing was applied.
    NotFound,
    /// The token or key is wrong, expired or revoked, or its role is too low. Nothing was applied.
    Unauthorized,
    /// The operation is not offered here. Nothing was applied.
    Unsupported,
    /// Another writer got there first, or a condition failed. Nothing was applied; run the transaction again.
    Conflict,
    /// The node has more work than it can take. Nothing was applied; retry later.
    Overloaded,
    /// Too few nodes can be reached. Nothing was applied; retry later.
    Unavailable,
    /// The write may or may not have been applied.
    OutcomeUnknown,
    /// Stored data is damaged. The message names the file and the offset.
    Corruption,
    /// The operating system reported a failure. The message names the file.
    Io,
}

/// An error with a [kind](ErrorKind) and a message that names the cause and the remedy.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) kind: ErrorKind,
    pub(crate) message: Box<str>,
    #[serde(skip)]
    pub(crate) failed_condition: Option<Box<FailedCondition>>,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),* $(,)?) => {$(
        #[doc(hidden)]
        pub fn $name(message: impl Into<String>) -> Self {
            Self::new(ErrorKind::$kind, message)
        }
    )*};
}

impl Error {
    /// Makes an error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let mut message = message.into();
        // It may quote what a caller sent, at any length. The cause and the remedy are at its ends.
        if message.len() > MESSAGE_BYTES {
            let cut = [MESSAGE_BYTES / 2, message.len() - MESSAGE_BYTES / 2];
            let [start, end] = cut.map(|at| message.floor_char_boundary(at));
            message.replace_range(start..end, "…");
        }
        Self { kind, message: message.into(), failed_condition: None }
    }

    /// What the caller should do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause and the remedy.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether nothing was applied and the same request may succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Overloaded | ErrorKind::Unavailable)
    }

    /// Which condition failed and the record's version, if that is why this is a `Conflict`. It is
    /// not part of the error's serde form.
    pub fn failed_condition(&self) -> Option<FailedCondition> {
        self.failed_condition.as_deref().copied()
    }

    /// The check at position `check` failed, since `item` has the version `current` or is absent.
    #[doc(hidden)]
    pub fn refused(item: &Item, check: usize, current: Option<RecordVersion>) -> Self {
        let state = match current {
            Some(version) => format!("now has version {version}"),
            None => "is now absent, and has no version".into(),
        };
        let message = format!("the condition failed and nothing was written: {item} {state}");
        let failed_condition = Some(Box::new(FailedCondition { check, current }));
        Self { failed_condition, ..Self::conflict(message) }
    }

    constructors! {
        invalid => Invalid,
        not_found => NotFound,
        unauthorized => Unauthorized,
        unsupported => Unsupported,
        conflict => Conflict,
        overloaded => Overloaded,
        unavailable => Unavailable,
        outcome_unknown => OutcomeUnknown,
    }

    /// What a caller hears when it can wait no longer for a write that runs to its end.
    #[doc(hidden)]
    pub fn still_running() -> Self {
        Self::outcome_unknown(
            "the write did not finish before its deadline; it goes on in the background, and is safe \
             to repeat",
        )
    }

    /// Damage found in `file`, at `offset` where that is known.
    #[doc(hidden)]
    pub fn corruption(file: &Path, offset: Option<u64>, what: impl fmt::Display) -> Self {
        let place = offset.map(|offset| format!(" at offset {offset}")).unwrap_or_default();
        Self::new(ErrorKind::Corruption, format!("{} is damaged{place}: {what}", file.display()))
    }

    /// A failed system call. `action` completes "cannot …", as in `"sync"`.
    #[doc(hidden)]
    pub fn io(action: &str, file: &Path, cause: &std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot {action} {}: {cause}", file.display()))
    }

    /// The same error, with `subject` in front of its message.
    #[doc(hidden)]
    #[must_use]
    pub fn about(self, subject: impl fmt::Display) -> Self {
        let message = format!("{subject}: {}", self.message);
        Self { failed_condition: self.failed_condition, ..Self::new(self.kind, message) }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.message)
    }
}
