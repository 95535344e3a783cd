//! Turns a source of pages into a stream that holds one page at a time.

use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use crate::request::PAGE_ITEMS;
use crate::{Error, Result};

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
    source: Option<S>,
    /// How many more items the caller wants.
    remaining: usize,
    /// Whether a page has been asked for. From then on, what the source yields is fixed.
    begun: bool,
    /// Whether the source was let go because the limit was reached.
    cut_short: bool,
    fetching: Option<BoxFuture<'static, Fetched<S>>>,
    page: std::vec::IntoIter<S::Item>,
    page_items: usize,
}

impl<S: Source> Pages<S> {
    pub(super) fn new(source: S) -> Self {
        Self {
            source: Some(source),
            remaining: usize::MAX,
            begun: false,
            cut_short: false,
            fetching: None,
            page: Vec::new().into_iter(),
            page_items: FIRST_PAGE_ITEMS,
        }
    }

    /// Changes the source on behalf of `method`. Once reading has begun, the page in hand would
    /// not obey the change, so the stream fails instead.
    pub(super) fn adjust(&mut self, method: &str, change: impl FnOnce(&mut S)) {
        match &mut self.source {
            Some(source) if !self.begun => change(source),
            _ => self.fail(Error::invalid(format!(
                "`{method}` was called on a stream that had begun; call it before reading"
            ))),
        }
    }

    pub(super) fn limit(&mut self, limit: usize) {
        self.remaining = limit;
        if self.cut_short && limit > 0 {
            self.fail(Error::invalid(
                "`limit` was called on a stream that had ended at an earlier limit; start another",
            ));
        }
    }

    /// Whether the caller has had all the items that it asked for.
    pub(super) fn is_at_limit(&self) -> bool {
        self.remaining == 0
    }

    /// Makes `error` the next item, and the last.
    fn fail(&mut self, error: Error) {
        (self.source, self.page) = (None, Vec::new().into_iter());
        self.fetching = Some(Box::pin(async { Err(error) }));
        self.remaining = self.remaining.max(1);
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
                (self.fetching, self.begun) = (Some(source.fetch(limit)), true);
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
        self.cut_short |= self.source.take().is_some();
        Poll::Ready(None)
    }
}

/// Gives a type with a `pages` field and a `poll_item` method its `Stream`, and the methods that
/// need no trait in scope.
macro_rules! paged_stream {
    ($type:ident, $item:ident) => {
        impl $type {
            /// Stops after `limit` more items, in place of an earlier limit. It may be called
            /// midway, but a stream that has ended at a limit cannot go on, and yields `Invalid`.
            pub fn limit(mut self, limit: usize) -> Self {
                self.pages.limit(limit);
                self
            }

            /// The next item. Dropping this future loses none.
            #[inline]
            pub async fn next(&mut self) -> Option<$crate::Result<$item>> {
                std::future::poll_fn(|cx| self.poll_item(cx)).await
            }

            /// Makes it yield nothing more, and returns whether it still might have.
            pub(super) fn end(&mut self) -> bool {
                let was_open = !self.pages.is_at_limit();
                self.pages.limit(0);
                was_open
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
                self.poll_item(cx)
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
