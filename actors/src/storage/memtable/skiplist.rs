//! A skip list in an arena, ordered by key ascending and then by sequence descending.
//!
//! Inserts take turns, and readers take no lock: a node is complete before a release store links
//! it, and afterwards only its links change. Nothing is removed.

#![expect(unsafe_code, reason = "nodes of varying size are linked by raw pointers")]

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use parking_lot::Mutex;

use super::arena::Arena;
use super::hash_index::HashIndex;
use crate::storage::encoding::compare_keys;
use crate::storage::probe::Probe;
use crate::storage::{SeqNo, prefetch_line};

const MAX_HEIGHT: usize = 20;

type Link = AtomicPtr<Fields>;

/// A node's links lie before this, the lowest last. Its key and then its body lie after it.
#[repr(C, align(8))]
struct Fields {
    seq: SeqNo,
    key_bytes: u32,
    body_bytes: u32,
}

/// A linked node of a list that lives for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Node<'a>(NonNull<Fields>, PhantomData<&'a SkipList>);

impl<'a> Node<'a> {
    #[inline]
    fn fields(self) -> &'a Fields {
        // SAFETY: the fields were written before the node was linked, and never change.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn tail(self, skip: u32, length: u32) -> &'a [u8] {
        // SAFETY: the callers stay within the key and body that `insert` put after the fields.
        unsafe {
            let start = self.0.add(1).cast::<u8>().add(skip as usize);
            slice::from_raw_parts(start.as_ptr(), length as usize)
        }
    }

    #[inline]
    pub(super) fn key(self) -> &'a [u8] {
        self.tail(0, self.fields().key_bytes)
    }

    #[inline]
    pub(super) fn seq(self) -> SeqNo {
        self.fields().seq
    }

    #[inline]
    pub(super) fn body(self) -> &'a [u8] {
        self.tail(self.fields().key_bytes, self.fields().body_bytes)
    }

    /// # Safety
    ///
    /// The node must be taller than `level`. One that was reached on that level is.
    #[inline]
    unsafe fn link(self, level: usize) -> &'a Link {
        // SAFETY: a node of that height has this link, which `insert` initialised.
        unsafe { self.0.cast::<Link>().sub(level + 1).as_ref() }
    }

    /// Asks for the nodes that a search meets next if it goes down from here.
    ///
    /// # Safety
    ///
    /// As for [`link`](Self::link).
    #[inline]
    unsafe fn prefetch_below(self, level: usize) {
        for below in [1, 2, 3].map(|down| level.saturating_sub(down)) {
            // SAFETY: the node is taller than `level`.
            let next = unsafe { self.link(below) }.load(Relaxed);
            prefetch_line(next.cast::<Link>().wrapping_sub(below + 1));
            prefetch_line(next.wrapping_add(1));
        }
    }

    #[inline]
    fn precedes(self, key: &[u8], seq: SeqNo) -> bool {
        compare_keys(self.key(), key).then(seq.cmp(&self.seq())) == Ordering::Less
    }
}

#[inline]
fn follow(link: &Link) -> Option<Node<'_>> {
    NonNull::new(link.load(Acquire)).map(|node| Node(node, PhantomData))
}

pub(super) struct SkipList {
    head: [Link; MAX_HEIGHT],
    height: AtomicUsize,
    arena: Mutex<Arena>,
    hash_index: HashIndex,
}

impl SkipList {
    pub(super) fn new(chunk_bytes: usize, hash_index: HashIndex) -> Self {
        let arena = Mutex::new(Arena::new(chunk_bytes));
        Self { head: Default::default(), height: AtomicUsize::new(1), arena, hash_index }
    }

    /// Adds a node whose body is the concatenation of `body`, and returns the bytes that took.
    /// Lists that share a hash index must take turns at this.
    pub(super) fn insert(&self, at: &Probe<'_>, body: [&[u8]; 2]) -> usize {
        let &Probe { key, seq, hash, .. } = at;
        let arena = &mut *self.arena.lock();
        let mut links = self.head.each_ref();
        let (before, _) =
            self.descend(|node| node.precedes(key, seq), |level, link| links[level] = link);

        // Each level holds half of the one below, which makes for the fewest steps along a level,
        // and only those wait for memory in turn. Keys have no say in that.
        let dice = xxhash_rust::xxh3::xxh3_64(&seq.0.to_le_bytes());
        let height = (1 + dice.trailing_zeros() as usize).min(MAX_HEIGHT);
        let length = |bytes: usize| u32::try_from(bytes).expect("sizes are checked on entry");
        let body_bytes = body[0].len() + body[1].len();
        let fields = Fields { seq, key_bytes: length(key.len()), body_bytes: length(body_bytes) };
        let tower_bytes = (height * size_of::<Link>()).next_multiple_of(align_of::<Fields>());
        let used = arena.bytes();
        let start = arena.allocate(tower_bytes + size_of::<Fields>() + key.len() + body_bytes);

        // SAFETY: the allocation is aligned, not yet shared, and has room for exactly these writes.
        let node = unsafe {
            let node = start.add(tower_bytes).cast::<Fields>();
            node.write(fields);
            let mut tail = node.add(1).cast::<u8>();
            for part in [key, body[0], body[1]] {
                ptr::copy_nonoverlapping(part.as_ptr(), tail.as_ptr(), part.len());
                tail = tail.add(part.len());
            }
            for (level, link) in links[..height].iter().enumerate() {
                node.cast::<Link>().sub(level + 1).write(Link::new(link.load(Relaxed)));
            }
            node
        };
        // From the bottom up, so that a node met on one level is on all those below.
        links[..height].iter().for_each(|link| link.store(node.as_ptr(), Release));
        if height > self.height.load(Relaxed) {
            self.height.store(height, Relaxed);
        }
        let is_newest = before.is_none_or(|before| compare_keys(before.key(), key).is_ne());
        arena.bytes() - used + if is_newest { self.hash_index.note(hash, node.cast()) } else { 0 }
    }

    /// The last node that is `before` and the first that is not. `leave` is given the link at which
    /// the search leaves each level.
    #[inline]
    fn descend<'a>(
        &'a self,
        before: impl Fn(Node<'a>) -> bool,
        mut leave: impl FnMut(usize, &'a Link),
    ) -> (Option<Node<'a>>, Option<Node<'a>>) {
        let (mut last, mut bound): (Option<Node<'a>>, Option<Node<'a>>) = (None, None);
        for level in (0..self.height.load(Relaxed)).rev() {
            loop {
                // SAFETY: `last` was reached on this level or a higher one.
                let link = last.map_or(&self.head[level], |node| unsafe { node.link(level) });
                match follow(link) {
                    Some(next) if bound.is_none_or(|bound| bound.0 != next.0) && before(next) => {
                        last = Some(next);
                        // SAFETY: it was reached on this level.
                        unsafe { next.prefetch_below(level) };
                    }
                    next => {
                        bound = next;
                        leave(level, link);
                        break;
                    }
                }
            }
        }
        (last, bound)
    }

    /// Asks for the memory at which a get of this hash starts, and an insert ends.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.hash_index.prefetch(hash);
    }

    /// The newest node that `probe` can see.
    #[inline]
    pub(super) fn get(&self, &Probe { key, seq, hash, .. }: &Probe<'_>) -> Option<Node<'_>> {
        // Only `insert` has given it nodes, so this is a linked node of this list.
        let newest = self.hash_index.find(hash).map(|node| Node(node.cast(), PhantomData));
        newest.inspect(|node| prefetch_line(node.0.as_ptr().wrapping_byte_add(64)));
        let has_key = |node: &Node<'_>| compare_keys(node.key(), key).is_eq();
        let visible = newest.filter(|node| node.seq() <= seq && has_key(node));
        visible.or_else(|| self.seek(key, seq).filter(has_key))
    }

    /// The first node at or after this key and sequence.
    #[inline]
    fn seek(&self, key: &[u8], seq: SeqNo) -> Option<Node<'_>> {
        self.descend(|node| node.precedes(key, seq), |_, _| {}).1
    }
}

/// A place in a list, which it keeps alive.
pub(super) struct Position {
    list: Arc<SkipList>,
    node: Option<NonNull<Fields>>,
}

// SAFETY: `node` points into `list`, which any thread may read.
unsafe impl Send for Position {}
// SAFETY: as above, and nothing is written through a shared reference.
unsafe impl Sync for Position {}

impl Position {
    pub(super) fn new(list: Arc<SkipList>) -> Self {
        Self { list, node: None }
    }

    #[inline]
    pub(super) fn node(&self) -> Option<Node<'_>> {
        self.node.map(|node| Node(node, PhantomData))
    }

    /// Moves to the first node whose key is at least `key`.
    pub(super) fn seek(&mut self, key: &[u8]) {
        self.node = self.list.seek(key, SeqNo::LATEST).map(|node| node.0);
    }

    /// Moves to the last node whose key is below `end`.
    pub(super) fn seek_before(&mut self, end: Option<&[u8]>) {
        let before = |node: Node<'_>| end.is_none_or(|end| node.key() < end);
        self.node = self.list.descend(before, |_, _| {}).0.map(|node| node.0);
    }

    #[inline]
    pub(super) fn step(&mut self, reverse: bool) {
        let Some(from) = self.node() else { return };
        let to = if reverse {
            self.list.descend(|node| node.precedes(from.key(), from.seq()), |_, _| {}).0
        } else {
            // SAFETY: every node has the lowest link.
            follow(unsafe { from.link(0) })
        };
        self.node = to.map(|node| node.0);
    }
}
