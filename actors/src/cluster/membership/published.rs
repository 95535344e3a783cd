//! A value that is replaced whole, so that reading it takes no lock.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

pub(super) struct Published<T> {
    latest: ArcSwap<T>,
    watchers: watch::Sender<Arc<T>>,
}

impl<T> Published<T> {
    pub(super) fn new(value: Arc<T>) -> Self {
        Self { latest: ArcSwap::new(Arc::clone(&value)), watchers: watch::Sender::new(value) }
    }

    pub(super) fn get(&self) -> Arc<T> {
        self.latest.load_full()
    }

    /// Cheaper than [`get`](Self::get), for a moment's use.
    #[inline]
    pub(super) fn peek(&self) -> Guard<Arc<T>> {
        self.latest.load()
    }

    /// For a value that has one writer.
    pub(super) fn set(&self, value: Arc<T>) {
        self.latest.store(Arc::clone(&value));
        self.watchers.send_replace(value);
    }

    /// Publishes a changed copy. Concurrent edits take turns, so none is lost.
    pub(super) fn edit<R>(&self, change: impl FnOnce(&mut T) -> R)
    where
        T: Clone,
    {
        self.watchers.send_modify(|value| {
            change(Arc::make_mut(value));
            self.latest.store(Arc::clone(value));
        });
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Arc<T>> {
        self.watchers.subscribe()
    }
}
