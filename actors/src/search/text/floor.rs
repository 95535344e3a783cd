//! A score that the best `k` are known to reach before the search starts.
//!
//! The rarest terms give the most points and have the shortest lists. Any `k` documents in those
//! lists earn at least what these terms give them, so common terms can be skipped from the start.

use super::bm25::{self, Points, Weight};
use super::postings::{BLOCK, List, Unsound};

/// No more postings than this are read. More cost what they save.
const POSTINGS: usize = 128;

/// A document with fewer points is not among the best `k` visible ones. Zero if nothing is known.
pub(super) fn floor<'a>(
    lists: impl Iterator<Item = (List<'a>, Weight)>,
    lengths: &[u32],
    k: usize,
    is_visible: impl Fn(u32) -> bool,
) -> Result<Points, Unsound> {
    let mut lists: Vec<_> = lists.collect();
    lists.sort_unstable_by_key(|(list, _)| list.count);
    let (mut parts, mut docs, mut frequencies) = (Vec::new(), [0; BLOCK], [0; BLOCK]);
    for (list, weight) in lists {
        if parts.len() + list.count as usize > POSTINGS {
            break;
        }
        for block in list {
            block.frequencies(&mut frequencies);
            let postings = block.documents(&mut docs).ok_or(Unsound)?.iter().zip(&frequencies);
            parts.extend(postings.map(|(&doc, &n)| (doc, weight.points(n, lengths[doc as usize]))));
        }
    }
    parts.sort_by_key(|&(doc, _)| doc);
    let documents = parts.chunk_by(|a, b| a.0 == b.0).filter(|parts| is_visible(parts[0].0));
    let mut sums: Vec<Points> = documents.map(|parts| parts.iter().map(|it| it.1).sum()).collect();
    let Some(place) = sums.len().checked_sub(k.max(1)) else { return Ok(0) };
    Ok(bm25::points_to_match(bm25::score(*sums.select_nth_unstable(place).1)))
}
