//! Turns a source of pages into a stream that holds one page at a time.

use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use crate::Result;
use crate::request::PAGE_ITEMS;

/// Pages start small, so that a caller who wants a few items does not pay for thousands.
const FIRST_PAGE_ITEMS: usize = 128;

/// A page of items, and the source of the later ones unless it is the last.
pub(super) type Fetched<S> = Result<(Vec<<S as Source>::Item>, Option<S>)>;

pub(super) trait Source: Sized + Send + Unpin + 'static {
    type Item: Unpin;

    /// How many items the next page should have, if a cheap page would have `usual`.
    fn page_items(&self, usual: usize) -> usize {
        usual
    }

    /// Fetches up to `limit` items. A page may be empty and not be the last.
    fn fetch(self, limit: usize) -> BoxFuture<'static, Fetched<Self>>;
}

pub(super) struct Pages<S: Source> {
    /// Present between fetches.
    pub(super) source: Option<S>,
    /// How many more items the caller wants.
    pub(super) remaining: usize,
    fetching: Option<BoxFuture<'static, Fetched<S>>>,
    page: std::vec::IntoIter<S::Item>,
    page_items: usize,
}

impl<S: Source> Pages<S> {
    pub(super) fn new(source: S) -> Self {
        Self {
            source: Some(source),
            remaining: usize::MAX,
            fetching: None,
            page: Vec::new().into_iter(),
            page_items: FIRST_PAGE_ITEMS,
        }
    }

    /// Yields nothing more after an error.
    #[inline]
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<S::Item>>> {
        if self.remaining > 0
            && let Some(item) = self.page.next()
        {
            self.remaining -= 1;
            return Poll::Ready(Some(Ok(item)));
        }
        self.poll_fetch(cx)
    }

    #[inline(never)]
    fn poll_fetch(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<S::Item>>> {
        while self.remaining > 0 {
            if let Some(item) = self.page.next() {
                self.remaining -= 1;
                return Poll::Ready(Some(Ok(item)));
            }
            if let Some(source) = self.source.take() {
                let limit = source.page_items(self.page_items).min(self.remaining);
                self.fetching = Some(source.fetch(limit));
                self.page_items = (self.page_items * 4).min(PAGE_ITEMS);
            }
            let Some(fetching) = &mut self.fetching else { break };
            let fetched = ready!(fetching.as_mut().poll(cx));
            self.fetching = None;
            match fetched {
                Ok((items, source)) => (self.page, self.source) = (items.into_iter(), source),
                Err(error) => return Poll::Ready(Some(Err(error))),
            }
        }
        self.source = None;
        Poll::Ready(None)
    }
}

/// Gives a type with a `pages` field its `Stream`, and the methods that need no trait in scope.
macro_rules! paged_stream {
    ($type:ident, $item:ident) => {
        impl $type {
            /// Stops after `limit` items.
            pub fn limit(mut self, limit: usize) -> Self {
                self.pages.remaining = limit;
                self
            }

            /// The next item. Dropping this future loses none.
            #[inline]
            pub async fn next(&mut self) -> Option<$crate::Result<$item>> {
                std::future::poll_fn(|cx| self.pages.poll_next(cx)).await
            }

            /// Reads all that is left into memory.
            pub async fn into_vec(self) -> $crate::Result<Vec<$item>> {
                futures_util::TryStreamExt::try_collect(self).await
            }
        }

        impl futures_util::Stream for $type {
            type Item = $crate::Result<$item>;

            fn poll_next(
                mut self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Option<Self::Item>> {
                self.pages.poll_next(cx)
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    };
}
pub(super) use paged_stream;
