//! Memory that is handed out in order, never moves, and is freed all at once.

#![expect(unsafe_code, reason = "the skip list's nodes live in raw chunks")]

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use memmap2::{MmapMut, MmapRaw};

type Word = MaybeUninit<u64>;

/// A search meets a new page at nearly every node, and with huge ones it takes a third less time.
const HUGE_PAGE: usize = 2 << 20;
/// An arena with smaller chunks than this stays too small for huge pages.
const LEAST_CHUNK_FOR_HUGE: usize = HUGE_PAGE / 16;

pub(super) struct Arena {
    chunks: Vec<NonNull<[Word]>>,
    huge_chunks: Vec<MmapRaw>,
    chunk_words: usize,
    /// The unused end of the current chunk.
    free: NonNull<Word>,
    free_words: usize,
    /// Everything allocated but that unused end.
    used_words: usize,
}

// SAFETY: the arena owns its chunks, which are plain memory.
unsafe impl Send for Arena {}

impl Arena {
    pub(super) fn new(chunk_bytes: usize) -> Self {
        let (chunk_words, free) = (chunk_bytes / size_of::<Word>(), NonNull::dangling());
        let (chunks, huge_chunks) = Default::default();
        Self { chunks, huge_chunks, chunk_words, free, free_words: 0, used_words: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.used_words * size_of::<Word>()
    }

    /// Uninitialised memory, aligned to 8 bytes, that is valid until the arena is dropped.
    pub(super) fn allocate(&mut self, bytes: usize) -> NonNull<u8> {
        let words = bytes.div_ceil(size_of::<Word>());
        self.used_words += words;
        if words > self.free_words {
            if words > self.chunk_words / 4 {
                return self.chunk(words).cast();
            }
            self.used_words += self.free_words;
            (self.free, self.free_words) = self
                .huge_chunk()
                .unwrap_or_else(|| (self.chunk(self.chunk_words), self.chunk_words));
        }
        let start = self.free;
        // SAFETY: `words` is at most `free_words`, so this stays within the chunk or just past it.
        self.free = unsafe { start.add(words) };
        self.free_words -= words;
        start.cast()
    }

    /// A huge page and its words, once the arena has shown that it is likely to fill one.
    fn huge_chunk(&mut self) -> Option<(NonNull<Word>, usize)> {
        let chunk_bytes = self.chunk_words * size_of::<Word>();
        if self.bytes() < HUGE_PAGE || !(LEAST_CHUNK_FOR_HUGE..HUGE_PAGE).contains(&chunk_bytes) {
            return None;
        }
        let map = MmapRaw::from(MmapMut::map_anon(HUGE_PAGE).ok()?);
        #[cfg(target_os = "linux")]
        {
            _ = map.advise(memmap2::Advice::HugePage);
        }
        let start = NonNull::new(self.huge_chunks.push_mut(map).as_mut_ptr())?;
        Some((start.cast(), HUGE_PAGE / size_of::<Word>()))
    }

    fn chunk(&mut self, words: usize) -> NonNull<Word> {
        let chunk = NonNull::from(Box::leak(Box::<[u64]>::new_uninit_slice(words)));
        self.chunks.push(chunk);
        chunk.cast()
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        for chunk in &self.chunks {
            // SAFETY: each chunk came from `Box::leak`, and is freed only here.
            drop(unsafe { Box::from_raw(chunk.as_ptr()) });
        }
    }
}
