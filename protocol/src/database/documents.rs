//! The stream of a collection's documents.

use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::collection::convert;
use super::paging::{Fetched, Pages, Source, paged_stream};
use crate::request::{CollectionRequest, OrderPosition, Response};
use crate::{Collection, DocId, Document, Error, Filter, Order, Result, limits};

/// A stream of documents, by default in id order. Narrow and order it before reading from it:
/// after that, any such call makes it yield `Invalid` and end.
#[must_use = "the stream reads nothing until it is polled"]
pub struct Documents {
    pages: Pages<Cursor>,
}

paged_stream!(Documents, Document);

impl Documents {
    pub(super) fn of(collection: Collection) -> Self {
        let cursor = Cursor {
            collection,
            from: None,
            order: None,
            after: None,
            filter: None,
            vectors: true,
        };
        Self { pages: Pages::new(cursor) }
    }

    /// Keeps the documents that match. An earlier filter still holds.
    pub fn matching(self, filter: Filter) -> Self {
        self.adjust("matching", |cursor| {
            cursor.filter = cursor.filter.take().into_iter().chain([filter]).reduce(Filter::and);
        })
    }

    /// Starts at `id`, or at the first id above it. An earlier, higher start still holds. An order
    /// by a field has [its own start](Order::starting_at) instead.
    pub fn starting_at(self, id: impl Into<DocId>) -> Self {
        self.adjust("starting_at", |cursor| cursor.from = cursor.from.take().max(Some(id.into())))
    }

    /// Orders by the numbers or dates in a payload field. A path alone gives the least first.
    ///
    /// Each page of up to 10,000 documents reads all that match. A document whose value changes
    /// between two pages can be missed or come twice.
    pub fn order_by(self, order: impl Into<Order>) -> Self {
        self.adjust("order_by", |cursor| cursor.order = Some(order.into()))
    }

    /// Like [`order_by`](Self::order_by), with the greatest value first.
    ///
    /// ```no_run
    /// # async fn example(tickets: clewdb_protocol::Collection) -> clewdb_protocol::Result<()> {
    /// let open = clewdb_protocol::Filter::equals("state", "open");
    /// let newest = tickets.documents().matching(open).order_by_descending("opened").limit(20);
    /// for ticket in newest.into_vec().await? {
    ///     println!("{} was opened at {}", ticket.id, ticket.payload["opened"]);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn order_by_descending(self, path: impl Into<String>) -> Self {
        self.order_by(Order::descending(path))
    }

    /// Whether the documents carry their vectors, as they do by default.
    pub fn with_vectors(self, with_vectors: bool) -> Self {
        self.adjust("with_vectors", |cursor| cursor.vectors = with_vectors)
    }

    #[inline]
    fn poll_item(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Document>>> {
        self.pages.poll_next(cx)
    }

    fn adjust(mut self, method: &str, change: impl FnOnce(&mut Cursor)) -> Self {
        self.pages.adjust(method, change);
        self
    }
}

struct Cursor {
    collection: Collection,
    /// Where the next page starts in id order.
    from: Option<DocId>,
    order: Option<Order>,
    /// Where the last page ended in `order`.
    after: Option<OrderPosition>,
    filter: Option<Filter>,
    vectors: bool,
}

impl Source for Cursor {
    type Item = Document;

    fn page_items(&self, usual: usize) -> usize {
        // An ordered page costs a scan of the collection, however small it is.
        if self.order.is_some() { limits::HITS } else { usual }
    }

    fn fetch(mut self, limit: usize) -> BoxFuture<'static, Fetched<Self>> {
        Box::pin(async move {
            let (filter, with_vectors) = (self.filter.clone(), self.vectors);
            let request = match (self.order.clone(), self.from.take()) {
                (None, from) => CollectionRequest::Browse { from, filter, limit, with_vectors },
                (Some(order), None) => {
                    let after = self.after.take();
                    CollectionRequest::BrowseOrdered { order, after, filter, limit, with_vectors }
                }
                (Some(_), Some(_)) => {
                    return Err(Error::invalid(
                        "documents that are ordered by a field cannot start at an id; give the \
                         order a value to start at",
                    ));
                }
            };
            match self.collection.call(request).await? {
                Response::DocumentPage(documents, next) => {
                    Ok((convert(documents)?, next.map(|id| Self { from: Some(id), ..self })))
                }
                Response::OrderedPage(documents, last) => {
                    Ok((convert(documents)?, last.map(|last| Self { after: Some(last), ..self })))
                }
                other => Err(other.unexpected()),
            }
        })
    }
}
