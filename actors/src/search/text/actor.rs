//! The `text-index` actor.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Error, Result, blocking};
use metrics::{Counter, counter};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::ingest::{self, Ingested};
use super::job::{self, Failure};
use super::lexicon::{Definition, Definitions};
use super::merge::{Merge, Pace};
use super::segment::Segment;
use super::view::{Index, Part, View};
use super::{Shared, TIMEOUT, recovery};
use crate::search::SetAside;
use crate::search::containment::{Occasion, documents_aside};
use crate::storage::{Keyspace, Write};
use crate::supervision::{Context, Generation, Reply, Worker};

/// How long a change waits for others to share its segment. It is searchable meanwhile.
const LINGER: Duration = Duration::from_millis(5);
const QUIET_AFTER: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const ERASURES: usize = 4096;

pub(super) enum Message {
    Alter(Definitions, Reply<()>),
    /// The backlog has something that has lingered.
    Due,
    Quiet,
    Damaged,
    Ingested(Result<Ingested, Failure>),
    Merged(Result<(Merge, Part), Failure>),
    Erased(Result<(), Failure>),
    RetryDue(JobKind),
    /// The pause of indexes that are set aside is over.
    Resume,
}

/// The kinds of background work. One job of each kind runs at a time.
#[derive(Clone, Copy)]
pub(super) enum JobKind {
    Ingest,
    Merge,
    Erasure,
}

/// The only writer of a collection's text view, and of its postings.
///
/// The view and the backlog outlive it, so a crash loses only the jobs under way: searches go on,
/// and the next incarnation erases what those jobs wrote and does them again. A job that fails is
/// shown in the status and tried again, and never crashes the actor. Jobs that keep panicking have
/// the indexes [set aside](crate::search::containment).
pub(super) struct Indexer {
    shared: Arc<Shared>,
    context: Context<Message>,
    /// For each kind of job: whether one runs or waits to be retried, and why the last one failed.
    taken: [bool; 3],
    trouble: [Option<Error>; 3],
    backlog: Watch,
    /// Absorbing and building take turns, so that neither starves.
    absorbed_last: bool,
    pace: Pace,
    quiet_timer: Option<AbortHandle>,
    /// Keys that no view needs any more.
    garbage: Vec<Bytes>,
    indexed: Counter,
    merges: Counter,
    damaged: Counter,
}

#[derive(PartialEq, Eq)]
enum Watch {
    Off,
    Waiting,
    Due,
}

impl Worker for Indexer {
    type Message = Message;

    async fn handle(&mut self, message: Message, _: &Context<Message>) -> Result<()> {
        match message {
            Message::Alter(definitions, reply) => {
                self.publish(|view| alter(view, definitions));
                self.shared.backlog.retry_aside();
                self.resume(Occasion::SchemaChanged);
                reply.send(());
            }
            Message::Due => self.backlog = Watch::Due,
            Message::Quiet => self.pace = Pace::Quiet,
            Message::Damaged => {}
            Message::Ingested(outcome) => {
                let outcome = outcome.and_then(|ingested| self.commit(ingested));
                self.end(JobKind::Ingest, outcome);
            }
            Message::Merged(outcome) => {
                let outcome = outcome.map(|(merge, part)| self.commit_merge(merge, part));
                self.end(JobKind::Merge, outcome);
            }
            Message::Erased(outcome) => self.end(JobKind::Erasure, outcome),
            Message::RetryDue(kind) => self.taken[kind as usize] = false,
            Message::Resume => self.resume(Occasion::PauseOver),
        }
        self.schedule();
        Ok(())
    }

    async fn stop(&mut self) {
        self.shared.gauges.show(SetAside::default());
    }
}

impl Indexer {
    pub(super) async fn recover(shared: Arc<Shared>, context: Context<Message>) -> Result<Self> {
        if context.generation() > Generation(1) {
            // The last incarnation's writes may still be queued. If this fails, they are swept at
            // the next start.
            _ = shared.storage.sync(Instant::now() + TIMEOUT).await;
        }
        let sweeping = Arc::clone(&shared);
        let garbage = blocking::run(move || recovery::garbage(&sweeping)).await;
        context.report_trouble(garbage.as_ref().err());
        context.spawn(watch_for_damage(Arc::clone(&shared), context.clone()));
        let mut indexer = Self {
            shared,
            context,
            taken: [false; 3],
            trouble: Default::default(),
            backlog: Watch::Off,
            absorbed_last: false,
            pace: Pace::Busy,
            quiet_timer: None,
            garbage: garbage.unwrap_or_default(),
            indexed: counter!("clewdb_text_documents_indexed_total"),
            merges: counter!("clewdb_text_merges_total"),
            damaged: counter!("clewdb_text_damaged_segments_total"),
        };
        if let Some(cause) = indexer.shared.containment.verdict() {
            indexer.set_aside(&cause);
        }
        indexer.note_activity();
        indexer.schedule();
        Ok(indexer)
    }

    /// No job of this incarnation may have begun. The view goes first, since searches rely on the
    /// backlog for as long as it covers anything.
    fn set_aside(&mut self, cause: &Error) {
        tracing::warn!(actor = self.context.path(), "{cause}");
        self.publish(|view| {
            view.values_mut().for_each(|it| *it = Index::unbuilt(Arc::clone(&it.definition)));
        });
        self.shared.backlog.suspend();
        self.context.after(self.shared.containment.pause(), Message::Resume);
        self.report();
    }

    fn resume(&mut self, occasion: Occasion) {
        if self.shared.containment.forgive(occasion) {
            self.shared.backlog.resume();
        }
        self.report();
    }

    fn report(&self) {
        let (documents, cause) = self.shared.backlog.aside();
        let aside =
            self.shared.containment.verdict().or(documents_aside(documents, cause.as_ref()));
        self.context.report_trouble(self.trouble.iter().flatten().chain(&aside).next());
        self.shared.gauges.show(self.shared.aside());
    }

    fn schedule(&mut self) {
        if self.shared.view.load().values().any(Index::is_damaged) {
            self.publish(|_| {});
        }
        let view = self.shared.view.load_full();
        let is_aside = self.shared.backlog.is_suspended();
        if !self.taken[JobKind::Ingest as usize] && !is_aside {
            self.start_ingest(&view);
        }
        if !self.taken[JobKind::Merge as usize]
            && let Some(merge) = view.values().find_map(|index| Merge::plan(index, self.pace))
        {
            // Taken now, while every source is sure to be there.
            let snapshot = self.shared.storage.snapshot();
            self.start(JobKind::Merge, Message::Merged, move |shared, sink| {
                merge.write(shared.collection, &snapshot, sink).map(|part| (merge, part))
            });
        }
        if !self.taken[JobKind::Erasure as usize] && !self.garbage.is_empty() {
            self.start_erasure();
        }
        if matches!(self.pace, Pace::Quiet) && self.taken == [false; 3] && !is_aside {
            self.shared.containment.caught_up();
        }
        if self.backlog == Watch::Off {
            self.backlog = Watch::Waiting;
            let (backlog, context) = (Arc::clone(&self.shared.backlog), self.context.clone());
            self.context.spawn(async move {
                backlog.changed().await;
                tokio::time::sleep(LINGER).await;
                context.notify(Message::Due);
            });
        }
    }

    fn start_ingest(&mut self, view: &Arc<View>) {
        if self.backlog == Watch::Due && self.shared.backlog.is_empty() {
            self.backlog = Watch::Off;
        }
        let is_due = self.backlog == Watch::Due;
        match view.values().find(|index| index.unbuilt.is_some()).cloned() {
            Some(index) if self.absorbed_last || !is_due => {
                self.absorbed_last = false;
                self.start(JobKind::Ingest, Message::Ingested, move |shared, sink| {
                    ingest::build(shared, &index, sink)
                });
            }
            _ if is_due => {
                (self.absorbed_last, self.backlog) = (true, Watch::Off);
                let view = Arc::clone(view);
                self.start(JobKind::Ingest, Message::Ingested, move |shared, sink| {
                    ingest::absorb(shared, &view, sink)
                });
            }
            _ => {}
        }
    }

    fn start<T: Send + 'static>(
        &mut self,
        kind: JobKind,
        report: fn(Result<T, Failure>) -> Message,
        work: impl FnOnce(&Shared, &mut job::PageSink) -> Result<T> + Send + 'static,
    ) {
        self.taken[kind as usize] = true;
        let (shared, context) = (Arc::clone(&self.shared), self.context.clone());
        self.context.spawn(async move {
            let (storage, ingests) = (shared.storage.clone(), Arc::clone(&shared.ingests));
            let _turn = match kind {
                JobKind::Ingest => ingests.acquire().await.ok(),
                JobKind::Merge | JobKind::Erasure => None,
            };
            let work = move |sink: &mut _| shared.containment.watch(|| work(&shared, sink));
            context.notify(report(job::run(&storage, work).await));
        });
    }

    fn start_erasure(&mut self) {
        self.taken[JobKind::Erasure as usize] = true;
        let garbage: Vec<_> = self.garbage.drain(..self.garbage.len().min(ERASURES)).collect();
        let (storage, context) = (self.shared.storage.clone(), self.context.clone());
        self.context.spawn(async move {
            let erasures = garbage.iter().map(|key| Write::erase(Keyspace::Postings, key.clone()));
            let erased = job::store(&storage, erasures.collect()).await;
            context.notify(Message::Erased(erased.map_err(|cause| Failure { cause, garbage })));
        });
    }

    fn end(&mut self, kind: JobKind, outcome: Result<(), Failure>) {
        let cause = outcome.err().map(|Failure { cause, garbage }| {
            self.garbage.extend(garbage);
            self.context.after(RETRY_AFTER, Message::RetryDue(kind));
            cause
        });
        if let (Some(cause), None) = (&cause, &self.trouble[kind as usize]) {
            tracing::warn!(actor = self.context.path(), %cause, "text indexing failed; retrying");
        }
        self.taken[kind as usize] = cause.is_some();
        self.trouble[kind as usize] = cause;
        self.report();
    }

    fn commit(&mut self, Ingested { updates, claim, unreadable }: Ingested) -> Result<(), Failure> {
        let added: Vec<_> = updates.iter().filter_map(|update| update.added.clone()).collect();
        self.indexed.increment(added.iter().map(|part| u64::from(part.count())).sum());
        self.publish_with(&added, |view| {
            for update in updates {
                if let Some(index) = find(view, &update.definition) {
                    update.apply(index);
                }
            }
        });
        claim.iter().for_each(|claim| self.shared.backlog.absorbed(claim));
        self.note_activity();
        unreadable.map_or(Ok(()), |cause| Err(Failure { cause, garbage: Vec::new() }))
    }

    fn commit_merge(&mut self, merge: Merge, part: Part) {
        self.merges.increment(1);
        self.publish_with(std::slice::from_ref(&part), |view| {
            if let Some(index) = find(view, &merge.definition) {
                merge.apply(part.clone(), index);
            }
        });
    }

    fn publish(&mut self, change: impl FnOnce(&mut View)) {
        self.publish_with(&[], change);
    }

    /// Publishes a changed view. Segments, old or just `written`, that it lacks become garbage.
    fn publish_with(&mut self, written: &[Part], change: impl FnOnce(&mut View)) {
        let before = self.shared.view.load_full();
        let mut view = View::clone(&before);
        change(&mut view);
        view.values_mut().for_each(Index::prune);
        let is_used = |segment: &Segment| view.values().any(|it| it.position(segment).is_some());
        let known = before.values().flat_map(|index| &index.parts).chain(written);
        for Part { segment, .. } in known.filter(|part| !is_used(&part.segment)) {
            if segment.is_damaged() {
                self.damaged.increment(1);
                tracing::warn!(actor = self.context.path(), "{}", segment.name.damage());
            }
            self.garbage.extend(segment.keys());
            self.shared.cache.forget(segment.name, segment.term_pages());
        }
        self.shared.view.store(Arc::new(view));
    }

    fn note_activity(&mut self) {
        self.pace = Pace::Busy;
        let earlier = self.quiet_timer.replace(self.context.after(QUIET_AFTER, Message::Quiet));
        earlier.iter().for_each(AbortHandle::abort);
    }
}

/// The index that a job was started for, unless it has been dropped since.
fn find<'a>(view: &'a mut View, definition: &Arc<Definition>) -> Option<&'a mut Index> {
    view.values_mut().find(|index| Arc::ptr_eq(&index.definition, definition))
}

fn alter(view: &mut View, definitions: Definitions) {
    let mut before = std::mem::take(view);
    for (name, definition) in definitions {
        let kept =
            before.remove(&name).filter(|it| it.definition.fingerprint == definition.fingerprint);
        view.insert(name, kept.unwrap_or_else(|| Index::unbuilt(definition)));
    }
}

/// Wakes the actor when a search meets damage. Storage drops unreadable postings by itself, and
/// their segments are rebuilt when they are next read.
async fn watch_for_damage(shared: Arc<Shared>, context: Context<Message>) {
    loop {
        shared.damaged.notified().await;
        context.notify(Message::Damaged);
    }
}
