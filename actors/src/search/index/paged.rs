//! An array that is cheap to snapshot: clones share each page until one of them writes to it.

use std::sync::Arc;

use crate::storage::prefetch_line;

const PAGE: usize = 1024;

/// Indexed by document or node number. Number 0 stands for none, and holds the default.
#[derive(Clone)]
pub(in crate::search) struct Paged<T> {
    pages: Vec<Arc<[T; PAGE]>>,
    end: u32,
}

impl<T> Default for Paged<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), end: 1 }
    }
}

impl<T: Clone + Default> Paged<T> {
    /// One more than the highest number that has been written.
    pub(in crate::search) fn end(&self) -> u32 {
        self.end
    }

    #[inline]
    pub(in crate::search) fn find(&self, number: u32) -> Option<&T> {
        self.pages.get(number as usize / PAGE).map(|page| &page[number as usize % PAGE])
    }

    #[inline]
    pub(super) fn prefetch(&self, number: u32) {
        self.find(number).inspect(|item| prefetch_line(*item));
    }

    /// The item, or the default if it was never written.
    #[inline]
    pub(in crate::search) fn get(&self, number: u32) -> T
    where
        T: Copy,
    {
        self.find(number).copied().unwrap_or_default()
    }

    /// Grows the array as needed.
    pub(super) fn edit(&mut self, number: u32) -> &mut T {
        self.end = self.end.max(number.checked_add(1).expect("memory runs out before numbers do"));
        while self.pages.len() <= number as usize / PAGE {
            self.pages.push(Arc::new(std::array::from_fn(|_| T::default())));
        }
        &mut Arc::make_mut(&mut self.pages[number as usize / PAGE])[number as usize % PAGE]
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pages.len() * size_of::<[T; PAGE]>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_does_not_see_later_writes() {
        let mut numbers = Paged::<u8>::default();
        *numbers.edit(1) = 7;
        let before = numbers.clone();
        (*numbers.edit(1), *numbers.edit(5000)) = (8, 9);
        assert_eq!((before.get(1), before.get(5000), before.end()), (7, 0, 2));
        assert_eq!((numbers.get(1), numbers.get(5000), numbers.end()), (8, 9, 5001));
    }
}
