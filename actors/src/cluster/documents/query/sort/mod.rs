//! Stages that order by a payload field or by id.
//!
//! No index holds a field's order, so every candidate is read, and only the first ones are kept. A
//! hit shows the very record that gave it its place, so a document that changes after it was
//! read can neither shorten the answer nor put it out of order. Records too large to keep are read
//! again, and must then still have their places.

mod browse;
mod key;
mod page;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::PAGE_ITEMS;
use clewdb_protocol::{Result, memory};

pub(super) use self::key::Sorter;
use self::page::{Keep, Page};
use super::attempt::{Attempt, Halt};
use super::prefetch::Prefetched;
use super::stage::Stage;
use super::{Found, cost};
use crate::cluster::documents::job::Job;
use crate::cluster::documents::listing::Listing;
use crate::cluster::documents::records::Records;

impl Attempt<'_> {
    /// The first documents of the collection, or of `among`, up to the stage's offset plus its
    /// limit. Those past the offset have what the query asks for.
    pub(super) async fn sort(
        &self,
        stage: &Stage<'_>,
        sorter: &Sorter,
        among: Option<&Prefetched>,
    ) -> Result<Vec<Found>, Halt> {
        let (job, query) = (self.executor.job, stage.query);
        let keep = if stage.shows_documents { Keep::WhileTheyFit } else { Keep::Nothing };
        let mut page = Page::new(None, query.depth(), keep);
        scan(job, stage, sorter, among, &mut page).await?;
        let has_records = page.keep != Keep::Nothing;
        let _records = page.memory.clone();
        let (mut sorted, records): (Vec<_>, Vec<_>) = page.into_entries().unzip();
        cost::charge(&sorted)?;
        let shown = sorted.iter_mut().zip(records).skip(query.offset);
        if has_records {
            for (found, stored) in shown {
                self.reply.fill(&mut found.hit, &stored, query)?;
            }
        } else if stage.shows_documents {
            let mut records = Records::new(shown.map(|(found, _)| found).collect(), |it| it.id());
            while let Some((found, stored)) = records.next(job).await? {
                let (stored, hit) = (stored.ok_or(Halt::Outdated)?, &mut found.hit);
                let is_in_place = stored.version == found.version
                    || (stage.admits(job, &hit.id, &stored).await?
                        && sorter.places_at(&stored, hit.order_value.as_ref())?);
                if !is_in_place {
                    return Err(Halt::Outdated);
                }
                self.reply.fill(hit, &stored, query)?;
            }
        }
        Ok(sorted)
    }
}

/// Offers `page` the stage's candidates, in id order.
async fn scan(
    job: &Job<'_>,
    stage: &Stage<'_>,
    sorter: &Sorter,
    among: Option<&Prefetched>,
    page: &mut Page,
) -> Result<(), Halt> {
    let filter = stage.filter.as_ref();
    // An order by id needs only the page itself, and the id on each side of it.
    let (mut from, batch) = match sorter.is_by_id() {
        true => (page.after.clone().map(|(_, id)| id), page.capacity + 2),
        false => (None, PAGE_ITEMS),
    };
    let mut lost = 0;
    loop {
        let Listing { ids, next, memory: _memory } = match among {
            Some(among) => {
                let memory = memory::reserve(
                    among.0.keys().map(|id| 2 * size_of_val(id) + id.size()).sum(),
                )?;
                Listing {
                    ids: among.0.keys().map(|id| (id.clone(), true)).collect(),
                    next: None,
                    memory,
                }
            }
            None => job.list(&PartitionSet::ALL, filter, from, batch).await?,
        };
        let mut records = Records::new(ids, |(id, _)| id);
        while let Some(((id, agreed), stored)) = records.next(job).await? {
            let belongs = match (&stored, among) {
                (None, _) => false,
                (Some(stored), None) => job.matches(&id, stored, filter).await?,
                (Some(stored), Some(among)) => {
                    among.0.get(&id) == Some(&stored.version)
                        || stage.admits(job, &id, stored).await?
                }
            };
            match stored.filter(|_| belongs) {
                Some(stored) => {
                    // One more than fills the page, after one that may be its start.
                    let (from, most) =
                        (page.after.as_ref().map(|after| after.0), page.capacity + 2);
                    page.offer(&id, &stored, sorter.keys(&stored, from, most)?)?;
                }
                // An id that only a stale replica listed is no loss.
                None => lost += usize::from(agreed),
            }
            if sorter.is_by_id() && page.horizon.is_some() {
                return Ok(());
            }
        }
        if next.is_none() {
            return if page.is_short_by(lost) { Err(Halt::Outdated) } else { Ok(()) };
        }
        from = next;
    }
}
