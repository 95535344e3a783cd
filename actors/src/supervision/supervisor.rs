//! A supervisor, as the subsystems that add actors to it see it.

use std::sync::{Arc, Weak};

use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use parking_lot::Mutex;
use ractor::{Actor, ActorRef};
use tokio::sync::oneshot;

use super::branch::{Branch, Signal};
use super::child::{Child, Kind, Launch};
use super::shell::{Recover, Shell};
use super::{Context, Handle, RestartPolicy, Strategy, Worker};

/// Starts actors and restarts them when they die. Clones are the same supervisor.
#[derive(Clone)]
pub struct Supervisor {
    pub(super) inner: Arc<Inner>,
}

pub(super) struct Inner {
    /// Empty for the root, and otherwise ending in a slash.
    prefix: String,
    /// Dangling for the root.
    parent: Weak<Inner>,
    pub(super) strategy: Strategy,
    pub(super) policy: RestartPolicy,
    /// The children in the order of their start, or the reason why there will be no more.
    children: Mutex<Result<Vec<Arc<Child>>>>,
    pub(super) actor: Mutex<Option<ActorRef<Signal>>>,
    /// Why this supervisor last gave up.
    pub(super) escalation: Mutex<Option<Error>>,
}

impl Supervisor {
    pub(super) fn new(
        prefix: String,
        parent: Weak<Inner>,
        strategy: Strategy,
        policy: RestartPolicy,
    ) -> Self {
        let (children, actor) = (Mutex::new(Ok(Vec::new())), Mutex::new(None));
        let escalation = Mutex::new(None);
        Self {
            inner: Arc::new(Inner {
                prefix,
                parent,
                strategy,
                policy,
                children,
                actor,
                escalation,
            }),
        }
    }

    /// Adds an actor, and waits until it has started. `recover` builds its state, now and after
    /// every crash. `name` may hold slashes.
    ///
    /// If the first start fails, its error is returned and the actor is not tried again.
    pub async fn add<W, F>(
        &self,
        name: &str,
        handle: &Handle<W::Message>,
        recover: impl Fn(Context<W::Message>) -> F + Send + Sync + 'static,
    ) -> Result<()>
    where
        W: Worker,
        F: Future<Output = Result<W>> + Send + 'static,
    {
        let path = self.path_of(name);
        handle.name(Arc::clone(&path));
        let kind = Kind::Worker(Box::new(handle.clone()));
        let recover: Arc<Recover<W>> = Arc::new(move |context| recover(context).boxed());
        let handle = handle.clone();
        let launch: Launch = Box::new(move |parent, incarnation| {
            let shell = Shell { handle: handle.clone(), recover: Arc::clone(&recover) };
            let spawned = Actor::spawn_linked(None, shell, incarnation, parent);
            async { Ok(spawned.await?.0.get_cell()) }.boxed()
        });
        self.adopt(Child::new(path, kind, launch)).await
    }

    /// Adds a supervisor below this one.
    pub async fn branch(
        &self,
        name: &str,
        strategy: Strategy,
        policy: RestartPolicy,
    ) -> Result<Self> {
        let path = self.path_of(name);
        let branch = Self::new(format!("{path}/"), Arc::downgrade(&self.inner), strategy, policy);
        let launched = branch.clone();
        let launch: Launch = Box::new(move |parent, _| {
            let spawned = Actor::spawn_linked(None, Branch(launched.clone()), (), parent);
            async { Ok(spawned.await?.0.get_cell()) }.boxed()
        });
        self.adopt(Child::new(path, Kind::Supervisor(branch.clone()), launch)).await?;
        Ok(branch)
    }

    /// Stops the child called `name` cleanly and forgets it. Its handle is closed for good.
    pub async fn remove(&self, name: &str) {
        let path = self.path_of(name);
        if let Some(child) = self.children().into_iter().find(|child| child.path() == &*path) {
            child.stop(&Error::unavailable(format!("{path} has been stopped"))).await;
            self.forget(&child);
        }
    }

    /// Kills the whole tree for a cause that no restart would cure.
    /// [`Tree::stopped`](super::Tree::stopped) returns `cause`.
    pub fn halt(&self, cause: Error) {
        if let Some(inner) = self.inner.parent.upgrade() {
            return Self { inner }.halt(cause);
        }
        *self.inner.escalation.lock() = Some(cause.clone());
        self.kill_children(&Error::unavailable(format!("the node has stopped: {cause}")));
        self.inner.actor.lock().iter().for_each(|actor| actor.kill());
    }

    fn path_of(&self, name: &str) -> Arc<str> {
        format!("{}{name}", self.inner.prefix).into()
    }

    async fn adopt(&self, child: Child) -> Result<()> {
        let (adder, first_start) = oneshot::channel();
        child.life.lock().adder = Some(adder);
        let child = Arc::new(child);
        match &mut *self.inner.children.lock() {
            Err(cause) => return Err(cause.clone()),
            Ok(children) if children.iter().any(|other| other.path() == child.path()) => {
                return Err(Error::conflict(format!("the actor {} exists", child.path())));
            }
            Ok(children) => children.push(Arc::clone(&child)),
        }
        self.signal(Signal::Review);
        let outcome = first_start.await.unwrap_or_else(|_| Err(Error::unavailable("stopped")));
        if let Err(cause) = &outcome {
            child.stop(cause).await;
            self.forget(&child);
        }
        outcome
    }

    fn forget(&self, child: &Arc<Child>) {
        if let Ok(children) = &mut *self.inner.children.lock() {
            children.retain(|other| !Arc::ptr_eq(other, child));
        }
    }

    /// A supervisor that is down misses the signal, and reviews its children when it starts.
    pub(super) fn signal(&self, signal: Signal) -> bool {
        self.inner.actor.lock().as_ref().is_some_and(|actor| actor.send_message(signal).is_ok())
    }

    pub(super) fn children(&self) -> Vec<Arc<Child>> {
        self.inner.children.lock().clone().unwrap_or_default()
    }

    /// Every actor below this supervisor, parents first.
    pub(super) fn descendants(&self) -> Vec<Arc<Child>> {
        let mut all = Vec::new();
        for child in self.children() {
            all.push(Arc::clone(&child));
            if let Kind::Supervisor(branch) = &child.kind {
                all.extend(branch.descendants());
            }
        }
        all
    }

    /// Stops the children cleanly, the last one first.
    pub(super) async fn stop_children(&self, cause: &Error) {
        for child in self.children().iter().rev() {
            child.stop(cause).await;
        }
        self.kill_children(cause);
    }

    /// Kills the children of a supervisor that is dying, the last one first. ractor would kill them
    /// too, but in an order that depends on ids which the whole process shares.
    pub(super) fn kill_incarnations(&self) {
        self.children().iter().rev().for_each(|child| child.kill("restarted with its supervisor"));
    }

    /// Kills every actor below this supervisor, and drops what their recovery functions hold.
    pub(super) fn kill_children(&self, cause: &Error) {
        let children = std::mem::replace(&mut *self.inner.children.lock(), Err(cause.clone()));
        for child in children.unwrap_or_default() {
            child.retire(cause).iter().for_each(ractor::ActorCell::kill);
            if let Kind::Supervisor(branch) = &child.kind {
                branch.kill_children(cause);
            }
        }
    }
}
