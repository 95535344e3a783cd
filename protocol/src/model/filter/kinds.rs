//! The payload indexes that widen what an exact match accepts, as they do in Qdrant.

use std::collections::BTreeMap;

use super::FieldPath;
use crate::FieldKind;

/// The paths that are declared to hold UUIDs, whose spellings are all one value, or integers, which
/// may be written as `2020.0`.
#[derive(Clone, Debug, Default)]
pub struct Kinds(BTreeMap<FieldPath, FieldKind>);

impl Kinds {
    /// From a schema's payload indexes.
    pub fn of(indexes: &BTreeMap<String, FieldKind>) -> Self {
        let widening =
            indexes.iter().filter(|(_, kind)| matches!(kind, FieldKind::Uuid | FieldKind::Integer));
        Self(widening.filter_map(|(path, kind)| Some((path.parse().ok()?, *kind))).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The kind of `path`, which starts inside the elements at `within`.
    pub(super) fn at(&self, within: Option<&FieldPath>, path: &FieldPath) -> FieldKind {
        let declared = match within {
            Some(within) => self.0.get(&within.join(path)),
            None => self.0.get(path),
        };
        declared.copied().unwrap_or(FieldKind::Keyword)
    }
}

/// Reads a UUID that is plain, hyphenated, in braces or a URN, in either case.
pub fn canonical_uuid(text: &str) -> Option<String> {
    const HYPHENS: [usize; 4] = [8, 13, 18, 23];
    let wrapped = || text.strip_prefix('{')?.strip_suffix('}');
    let bare = match text.strip_prefix("urn:uuid:").or_else(wrapped) {
        Some(inner) if inner.len() == 36 => inner,
        _ => text,
    };
    if !(bare.is_ascii() && matches!(bare.len(), 32 | 36)) {
        return None;
    }
    let mut uuid = bare.to_ascii_lowercase();
    if uuid.len() == 32 {
        HYPHENS.iter().for_each(|&at| uuid.insert(at, '-'));
    }
    let fits = |(at, byte): (usize, u8)| match HYPHENS.contains(&at) {
        true => byte == b'-',
        false => byte.is_ascii_hexdigit(),
    };
    uuid.bytes().enumerate().all(fits).then_some(uuid)
}
