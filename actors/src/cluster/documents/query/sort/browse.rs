//! One page of a stream of documents that is ordered by a field.

use clewdb_protocol::request::{OrderPosition, Response};
use clewdb_protocol::{Filter, Order, Query, Result, Sort, limits};

use super::page::{Keep, Page};
use super::{Sorter, scan};
use crate::cluster::documents::job::Job;
use crate::cluster::documents::query::attempt::Halt;
use crate::cluster::documents::query::stage::Stage;
use crate::cluster::documents::query::{SPARES, kept_changing};

impl Job<'_> {
    /// The documents that follow `after`. A short page is the last, or is full by its bytes.
    pub(in crate::cluster::documents) async fn browse_ordered(
        &self,
        order: Order,
        after: Option<OrderPosition>,
        filter: Option<Filter>,
        limit: usize,
        with_vectors: bool,
    ) -> Result<Response> {
        let sorter = Sorter::new(&Sort::Field(order.clone()))?;
        let query = filter.into_iter().fold(Query::new().order_by(order), Query::filter);
        let stage = Stage::prepare(self, &query, None).await?;
        let after = after.map(|OrderPosition { value, id }| (sorter.key(&value), id));
        // A scan sees every candidate, so its attempts need no spare ones.
        for _ in SPARES {
            let mut page = Page::new(after.clone(), limit.clamp(1, limits::HITS), Keep::Always);
            match scan(self, &stage, &sorter, None, &mut page).await {
                Ok(()) => return self.reply_with(page, with_vectors),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Outdated) => {}
            }
        }
        Err(kept_changing())
    }

    fn reply_with(&self, page: Page, with_vectors: bool) -> Result<Response> {
        let (is_last, mut documents, mut value) = (page.horizon.is_none(), Vec::new(), None);
        let _records = page.memory.clone();
        for (found, stored) in page.into_entries() {
            value = found.hit.order_value;
            documents.push(self.for_reply(found.hit.id, &stored, with_vectors)?);
        }
        let last = value.zip(documents.last()).filter(|_| !is_last);
        let last = last.map(|(value, last)| OrderPosition { value, id: last.id.clone() });
        Ok(Response::OrderedPage(documents, last))
    }
}
