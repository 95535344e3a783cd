//! Block-max MaxScore: the best documents of one segment, without scoring most of them.
//!
//! The documents are taken in windows. In each, the terms whose ceilings together stay below the
//! threshold cannot make a hit by themselves. The other terms' postings are summed into an array,
//! and only the documents that can still reach the threshold are looked up in the former.

use super::bm25::{Points, Weight};
use super::mask::ones;
use super::postings::{Block, Cursor, List, Unsound};

/// Windows start small, because nothing can be skipped until there is a threshold.
const FIRST_WINDOW: u32 = 128;
const WINDOW: usize = 4096;

/// Receives the documents that reach its threshold.
pub(super) trait Collector {
    type Error: From<Unsound>;

    /// Documents with fewer points are of no use. It never falls.
    fn threshold(&self) -> Points;

    fn is_visible(&self, doc: u32) -> bool;

    fn collect(&mut self, doc: u32, points: Points) -> Result<(), Self::Error>;
}

struct Term<'a> {
    cursor: Cursor<'a>,
    weight: Weight,
}

/// A term that may occur in the window.
struct Active {
    term: usize,
    ceiling: Points,
    /// The sum of this ceiling and all lower ones.
    running: Points,
}

/// The points that each document of a window has so far. It is all zero between windows.
pub(super) struct Window {
    points: [Points; WINDOW],
    touched: [u64; WINDOW / 64],
    /// The documents that can still reach the threshold, by their places in the window.
    slots: [u16; WINDOW],
}

impl Window {
    pub(super) fn new() -> Self {
        Self { points: [0; WINDOW], touched: [0; WINDOW / 64], slots: [0; WINDOW] }
    }

    /// `lengths` has the length of each of the segment's documents.
    pub(super) fn search<'a, C: Collector>(
        &mut self,
        lists: impl Iterator<Item = (List<'a>, Weight)>,
        lengths: &[u32],
        collector: &mut C,
    ) -> Result<(), C::Error> {
        let mut terms: Vec<_> =
            lists.map(|(list, weight)| Term { cursor: Cursor::new(list), weight }).collect();
        let mut active = Vec::with_capacity(terms.len());
        let (mut next, mut width) = (0, FIRST_WINDOW);
        while let Some(floor) = terms.iter_mut().filter_map(|term| term.floor_from(next)).min() {
            let docs = floor..floor + width;
            (next, width) = (docs.end, (2 * width).min(WINDOW as u32));
            let all = order(&terms, docs.end, &mut active);
            let threshold = collector.threshold();
            let (minor, major) =
                active.split_at(active.partition_point(|it| it.running < threshold));
            for Active { term, ceiling, .. } in major {
                self.add(&mut terms[*term], &docs, threshold - (all - ceiling), lengths)?;
            }
            if !major.is_empty() {
                self.finish(docs.start, &mut terms, minor, lengths, collector)?;
            }
        }
        Ok(())
    }

    /// Adds a term's postings in `docs`, but for the blocks that cannot give `needed` points: their
    /// documents miss the threshold with or without them.
    fn add(
        &mut self,
        term: &mut Term<'_>,
        docs: &std::ops::Range<u32>,
        needed: Points,
        lengths: &[u32],
    ) -> Result<(), Unsound> {
        let (Term { cursor, weight }, mut next) = (term, docs.start);
        while next < docs.end
            && let Some(block) = cursor.skip_to(next)
        {
            let from = std::mem::replace(&mut next, block.end);
            if ceiling(*weight, block) < needed {
                continue;
            }
            cursor.seek(from)?;
            let (found, frequencies) = cursor.postings();
            for (&doc, &frequency) in found.iter().zip(frequencies) {
                if doc >= docs.end {
                    break;
                }
                let slot = (doc - docs.start) as usize % WINDOW;
                self.points[slot] += weight.points(frequency, lengths[doc as usize]);
                self.touched[slot / 64] |= 1 << (slot % 64);
            }
            if next > docs.end {
                cursor.seek(docs.end)?;
            }
        }
        Ok(())
    }

    fn finish<C: Collector>(
        &mut self,
        start: u32,
        terms: &mut [Term<'_>],
        minor: &[Active],
        lengths: &[u32],
        collector: &mut C,
    ) -> Result<(), C::Error> {
        // The documents are sifted term by term and without branches, which could not be predicted.
        let Self { points, touched, slots } = self;
        let (mut threshold, mut count) = (collector.threshold(), 0);
        let sift = |points: &mut [Points; WINDOW],
                    slots: &mut [u16; WINDOW],
                    kept: usize,
                    slot: u16,
                    needed: Points| {
            let points = &mut points[usize::from(slot) % WINDOW];
            let stays = *points >= needed;
            *points *= Points::from(stays);
            slots[kept % WINDOW] = slot;
            kept + usize::from(stays)
        };
        let needed = |left: &[Active]| threshold - left.last().map_or(0, |it| it.running);
        let least = needed(minor);
        for slot in ones(touched.iter_mut().map(std::mem::take)) {
            count = sift(points, slots, count, slot as u16, least);
        }
        for (place, active) in minor.iter().enumerate().rev() {
            let (Term { cursor, weight }, least) =
                (&mut terms[active.term], needed(&minor[..place]));
            for at in 0..std::mem::take(&mut count) {
                let (slot, doc) = (slots[at], start + u32::from(slots[at]));
                if cursor.seek(doc)? == Some(doc) {
                    points[usize::from(slot)] +=
                        weight.points(cursor.frequency(), lengths[doc as usize]);
                }
                count = sift(points, slots, count, slot, least);
            }
        }
        for &slot in &slots[..count] {
            let (doc, points) =
                (start + u32::from(slot), std::mem::take(&mut points[usize::from(slot)]));
            if points >= threshold && collector.is_visible(doc) {
                collector.collect(doc, points)?;
                threshold = collector.threshold();
            }
        }
        Ok(())
    }
}

impl Term<'_> {
    /// Skips to `doc`, and returns a document that none of the remaining postings is below.
    fn floor_from(&mut self, doc: u32) -> Option<u32> {
        self.cursor.skip_to(doc);
        self.cursor.floor().map(|floor| floor.max(doc))
    }
}

/// Lists the terms that may occur before `end`, lowest ceiling first, and returns the ceilings' sum.
fn order(terms: &[Term<'_>], end: u32, active: &mut Vec<Active>) -> Points {
    active.clear();
    for (term, Term { cursor, weight }) in terms.iter().enumerate() {
        if cursor.floor().is_some_and(|floor| floor < end) {
            let blocks = cursor.blocks().take_while(|block| block.start < end);
            let ceiling = blocks.map(|block| ceiling(*weight, &block)).max().unwrap_or(0);
            active.push(Active { term, ceiling, running: 0 });
        }
    }
    active.sort_unstable_by_key(|it| it.ceiling);
    active.iter_mut().fold(0, |sum, it| {
        it.running = sum + it.ceiling;
        it.running
    })
}

#[inline]
fn ceiling(weight: Weight, block: &Block<'_>) -> Points {
    weight.ceiling(block.top_frequency(), block.sparseness)
}
