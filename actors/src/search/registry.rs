//! The collections that this node indexes, and the feed from storage to their backlogs.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use clewdb_protocol::{Error, Result, Schema, blocking};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::index::{Buffers, Index, IndexActor, Resources, SavedFiles};
use super::janitor::{self, Janitor};
use super::kernels::Kernels;
use super::meters::PlanCounters;
use super::parallel::Pool;
use super::text::{self, TextIndex};
use super::{Backlog, CollectionId, Config, IndexMemory, LocalCollection, SetAside, record};
use crate::storage::{Change, Keyspace, Observer, Storage};
use crate::supervision::{RestartPolicy, Strategy, Supervisor};

/// A node's indexes. Clones share them.
#[derive(Clone)]
pub struct Search(Arc<Registry>);

struct Registry {
    resources: Arc<Resources>,
    supervisor: Supervisor,
    janitor: Janitor,
    texts: text::Resources,
    feed: Arc<Feed>,
    collections: ArcSwap<BTreeMap<CollectionId, Arc<LocalCollection>>>,
    /// Held for the whole of a sync.
    running: Arc<Mutex<Running>>,
}

/// The name and the vector index's actor of each collection whose indexes run.
type Running = BTreeMap<CollectionId, (String, IndexActor)>;

/// It holds nothing that holds the storage.
#[derive(Default)]
struct Feed(ArcSwap<BTreeMap<CollectionId, Fed>>);

/// What hears of one collection's writes.
#[derive(Clone)]
struct Fed {
    backlogs: [Arc<Backlog>; 2],
    latest_write: Arc<AtomicU64>,
}

impl Observer for Feed {
    fn committed(&self, changes: &[Change]) {
        let collection_of = |change: &Change| {
            let key = record::split_key(&change.key);
            key.filter(|_| change.keyspace == Keyspace::Documents).map(|(collection, _)| collection)
        };
        for run in changes.chunk_by(|a, b| collection_of(a) == collection_of(b)) {
            let Some(collection) = collection_of(&run[0]) else { continue };
            let all = self.0.load();
            let Some(Fed { backlogs, latest_write }) = all.get(&collection) else { continue };
            for backlog in backlogs {
                backlog.note(
                    run.iter().filter_map(|it| Some((record::split_key(&it.key)?.1, it.seq.0))),
                );
            }
            let latest = run.iter().map(|it| it.record.version.time().0).max();
            latest_write.fetch_max(latest.unwrap_or(0), Ordering::Release);
        }
    }
}

impl Search {
    /// Makes the `search` branch, with no collections. Saved indexes are kept in `dir`, on the
    /// file system of `storage`.
    pub async fn start(
        root: &Supervisor,
        storage: Storage,
        dir: &Path,
        config: Config,
    ) -> Result<Self> {
        config.validate()?;
        let (dir, threads) = (dir.to_owned(), config.index_threads);
        let disk = Arc::clone(storage.file_system());
        let prepare = move || Ok((SavedFiles::open(disk, &dir)?, Pool::start(threads)?));
        let (files, pool) = blocking::run(prepare).await?;
        let (kernels, buffers, plans) =
            (Kernels::detect(), Buffers::default(), PlanCounters::new());
        tracing::debug!(kernels = kernels.name(), threads, "starting search");
        metrics::gauge!("clewdb_vector_kernels_info", "kernels" => kernels.name()).set(1.0);

        let (feed, memory) = (Arc::new(Feed::default()), IndexMemory::new(config.memory_bytes));
        let texts = text::Resources::new(storage.clone(), &config, &memory);
        storage.observe(Arc::clone(&feed) as _);
        let resources =
            Arc::new(Resources { storage, config, files, kernels, pool, buffers, plans, memory });
        let supervisor =
            root.branch("search", Strategy::OneForOne, RestartPolicy::default()).await?;
        let janitor = Janitor::start(&supervisor, Arc::clone(&resources)).await?;
        let (collections, running) = Default::default();
        let registry =
            Registry { resources, supervisor, janitor, texts, feed, collections, running };
        Ok(Self(Arc::new(registry)))
    }

    /// Creates, alters and drops indexes to match `collections`. Searches are right from the moment
    /// that it returns.
    ///
    /// Once begun, it runs to its end even if this future is dropped. After an error, call it again.
    pub async fn sync(&self, collections: Vec<(CollectionId, String, Arc<Schema>)>) -> Result<()> {
        let registry = Arc::clone(&self.0);
        let mut running = Arc::clone(&registry.running).lock_owned().await;
        let task = tokio::spawn(async move { registry.sync(&mut running, &collections).await });
        task.await
            .map_err(|cause| Error::unavailable(format!("indexes were not set up: {cause}")))?
    }

    /// Has everything erased that this node holds of collections that have been dropped, whether or
    /// not it ever indexed them. Call it after a [`sync`](Self::sync) that may have followed a drop.
    ///
    /// `exists` must answer from the latest catalog and not from the one that was synced, because a
    /// newer collection may have documents here already.
    pub async fn erase_dropped(&self, exists: impl Fn(CollectionId) -> bool) -> Result<()> {
        let (running, resources) = (self.0.running.lock().await, Arc::clone(&self.0.resources));
        let present = blocking::run(move || janitor::collections_present(&resources)).await?;
        let is_dropped = |id: &CollectionId| !running.contains_key(id) && !exists(*id);
        self.0.janitor.erase(present.into_iter().filter(is_dropped));
        Ok(())
    }

    /// Waits while one of the collection's indexes is too far behind to take more writes.
    pub async fn admit(&self, collection: CollectionId, deadline: Instant) -> Result<()> {
        let backlogs = self.0.feed.0.load().get(&collection).map(|fed| fed.backlogs.clone());
        for backlog in backlogs.into_iter().flatten() {
            backlog.admit(deadline).await?;
        }
        Ok(())
    }

    /// What the indexes of all collections do without.
    pub fn set_aside(&self) -> SetAside {
        let collections = self.0.collections.load_full();
        let each = collections.values().flat_map(|it| [it.index.aside(), it.text.aside()]);
        each.fold(SetAside::default(), |all, one| SetAside {
            documents: all.documents + one.documents,
            indexes: all.indexes + one.indexes,
        })
    }

    pub fn config(&self) -> &Config {
        &self.0.resources.config
    }

    pub fn collection(&self, id: CollectionId) -> Option<Arc<LocalCollection>> {
        self.0.collections.load().get(&id).cloned()
    }
}

impl Registry {
    async fn sync(
        &self,
        running: &mut Running,
        wanted: &[(CollectionId, String, Arc<Schema>)],
    ) -> Result<()> {
        let is_dropped = |id: &CollectionId| wanted.iter().all(|(other, ..)| other != id);
        let dropped: Vec<_> = running.extract_if(.., |id, _| is_dropped(id)).collect();
        for (id, (name, _)) in dropped {
            let collection = self.collections.load().get(&id).cloned();
            edit(&self.collections, |all| _ = all.remove(&id));
            if let Some(collection) = collection {
                collection.index.mark_dropped();
            }
            self.stop(id, &name).await;
        }
        // One collection's failure must not keep the others from being searched.
        let mut outcome = Ok(());
        for (id, name, schema) in wanted {
            let synced = match running.get(id) {
                Some((_, actor)) => self.alter(*id, actor, schema).await,
                None => self.create(*id, name, schema).await.map(|actor| {
                    running.insert(*id, (name.clone(), actor));
                }),
            };
            outcome = outcome.and(synced);
        }
        outcome
    }

    async fn create(
        &self,
        id: CollectionId,
        name: &str,
        schema: &Arc<Schema>,
    ) -> Result<IndexActor> {
        let config = &self.resources.config;
        let index = Arc::new(Index::new(id, Arc::clone(schema), Arc::clone(&self.resources)));
        let texts = Arc::new(Backlog::new(config.backlog_limit));
        // The feed comes first: each index reads storage for whatever was written before it.
        let backlogs = [Arc::clone(&index.backlog), Arc::clone(&texts)];
        let latest_write = Arc::default();
        let fed = Fed { backlogs, latest_write: Arc::clone(&latest_write) };
        edit(&self.feed.0, |all| _ = all.insert(id, fed));
        let [vector_path, text_path] = actor_paths(name);
        let (supervisor, shared) = (&self.supervisor, self.texts.clone());
        let start = async {
            let actor =
                IndexActor::start(supervisor, &vector_path, name, Arc::clone(&index)).await?;
            let text =
                TextIndex::start(supervisor, &text_path, name, shared, id, &schema.texts, texts)
                    .await?;
            edit(&self.collections, |all| {
                _ = all.insert(id, Arc::new(LocalCollection { index, text, latest_write }))
            });
            Ok(actor)
        };
        let started = start.await;
        if started.is_err() {
            self.stop(id, name).await;
        }
        started
    }

    async fn alter(
        &self,
        id: CollectionId,
        actor: &IndexActor,
        schema: &Arc<Schema>,
    ) -> Result<()> {
        let collection = Arc::clone(&self.collections.load()[&id]);
        if collection.index.schema.load_full() != *schema {
            collection.text.alter(&schema.texts).await?;
            collection.index.schema.store(Arc::clone(schema));
            actor.wake();
        }
        Ok(())
    }

    async fn stop(&self, id: CollectionId, name: &str) {
        edit(&self.feed.0, |all| _ = all.remove(&id));
        for path in actor_paths(name) {
            self.supervisor.remove(&path).await;
        }
    }
}

fn actor_paths(collection: &str) -> [String; 2] {
    ["hnsw-index", "text-index"].map(|actor| format!("{collection}/{actor}"))
}

/// Only one sync runs at a time, so no edit is lost.
fn edit<T: Clone>(shared: &ArcSwap<T>, change: impl FnOnce(&mut T)) {
    let mut copy = T::clone(&shared.load());
    change(&mut copy);
    shared.store(Arc::new(copy));
}
