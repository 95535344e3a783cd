//! The nodes that a client knows, and its connections to them.
//!
//! Requests go to one node until it fails. The search for the next is shared by all who wait for it,
//! and runs in a task of its own so that callers with short deadlines cannot starve it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::clock::Clock;
use super::connection::{Connection, Opened, Route};
use crate::net::link::OnSilence;
use crate::peer::{Class, ClusterId};
use crate::version::{HybridTime, WriterId};
use crate::wire::{self, NodeMessage, Topology};
use crate::{Error, Result};

/// An address's head start over the next, and the time within which all have been tried.
const HEAD_START: Duration = Duration::from_millis(200);
const SPREAD: Duration = Duration::from_millis(600);
/// How often the nodes and the time are asked for again.
const REFRESH: Duration = Duration::from_secs(2);
/// Enough for the closing packet to leave.
const CLOSE_TIME: Duration = Duration::from_millis(2);

type Search = Shared<BoxFuture<'static, Result<Arc<Connection>>>>;

/// Where a request may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Any,
    /// The node that the client first connected to.
    Home,
}

pub(super) struct Pool {
    route: Route,
    current: ArcSwapOption<Connection>,
    lone: AtomicBool,
    pub(super) clock: Clock,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    given: Vec<Arc<str>>,
    learned: Vec<Arc<str>>,
    cluster: Option<ClusterId>,
    home: Option<Arc<str>>,
    /// The address that was used last. A search starts after it.
    latest: Option<Arc<str>>,
    open: HashMap<Arc<str>, Arc<Connection>>,
    /// By [`Target`].
    searches: [Option<Search>; 2],
    closed: bool,
}

impl Pool {
    pub(super) async fn connect(given: Vec<Arc<str>>, route: Route) -> Result<Arc<Self>> {
        let pool = Arc::new(Self {
            route,
            current: ArcSwapOption::empty(),
            lone: AtomicBool::new(true),
            clock: Clock::new(WriterId(rand::random())),
            state: Mutex::new(State { given, ..State::default() }),
        });
        pool.search(Target::Any).await?;
        tokio::spawn(refresh(Arc::downgrade(&pool)));
        Ok(pool)
    }

    pub(super) fn is_lone(&self) -> bool {
        self.lone.load(Relaxed)
    }

    /// The connection to use, if there is a good one.
    pub(super) fn ready(&self, target: Target) -> Option<Arc<Connection>> {
        let connection = match target {
            Target::Any => self.current.load_full(),
            Target::Home => {
                let state = self.state.lock();
                state.open.get(state.home.as_ref()?).cloned()
            }
        };
        connection.filter(|connection| connection.is_usable())
    }

    /// Finds a connection, by the search that is under way or a new one.
    pub(super) fn search(self: &Arc<Self>, target: Target) -> Search {
        let mut state = self.state.lock();
        let start = || {
            let pool = Arc::clone(self);
            let task = tokio::spawn(async move {
                let outcome = pool.race(target).await;
                pool.state.lock().searches[target as usize] = None;
                outcome
            });
            let interrupted = |_| Err(Error::unavailable("the client's runtime has shut down"));
            task.map(move |ended| ended.unwrap_or_else(interrupted)).boxed().shared()
        };
        state.searches[target as usize].get_or_insert_with(start).clone()
    }

    /// Moves on from a node that has failed a request, unless that has happened already.
    pub(super) fn avoid(&self, connection: &Arc<Connection>) {
        self.current.compare_and_swap(connection, None);
    }

    /// Notes the time that came with a reply on `connection`.
    pub(super) fn observe(&self, time: Option<HybridTime>, connection: &Arc<Connection>) {
        let is_current =
            || self.current.load().as_ref().is_some_and(|it| Arc::ptr_eq(it, connection));
        if let Some(time) = time {
            self.clock.observe(time, is_current);
        }
    }

    /// Takes in a node's view, which was asked for no earlier than `asked`.
    pub(super) fn learn(&self, topology: Topology, asked: Instant) {
        if let Some(time) = topology.time {
            self.clock.set(time, asked, Instant::now());
        }
        self.lone.store(topology.lone, Relaxed);
        if !topology.nodes.is_empty() {
            self.state.lock().learned = topology.nodes.into_iter().map(Arc::from).collect();
        }
    }

    pub(super) async fn close(&self) {
        let open = {
            let mut state = self.state.lock();
            state.closed = true;
            std::mem::take(&mut state.open)
        };
        self.current.store(None);
        open.values().for_each(|connection| connection.close());
        sleep(CLOSE_TIME).await;
    }

    /// Tries the addresses in turn, without waiting for a silent one to time out.
    async fn race(&self, target: Target) -> Result<Arc<Connection>> {
        if let Some(connection) = self.ready(target) {
            return Ok(connection);
        }
        let addrs = self.state.lock().candidates(target)?;
        let count = addrs.len();
        let head_start = HEAD_START.min(SPREAD / count.max(1) as u32);
        let (mut addrs, mut attempts) = (addrs.into_iter(), FuturesUnordered::new());
        let mut failure: Option<Error> = None;
        loop {
            attempts.extend(addrs.next().map(|addr| self.reach(addr)));
            let outcome = tokio::select! {
                outcome = attempts.next() => outcome,
                () = sleep(head_start), if addrs.len() > 0 => continue,
            };
            match outcome {
                Some(Ok(connection)) => return self.settle_on(connection, target),
                // A refusal says more than silence.
                Some(Err(error)) if failure.as_ref().is_none_or(Error::is_retryable) => {
                    failure = failure.filter(|_| error.is_retryable()).or(Some(error));
                }
                Some(Err(_)) => {}
                None => break,
            }
        }
        let failure = failure.unwrap_or_else(|| Error::unavailable("no node is known"));
        Err(match count {
            0 | 1 => failure,
            _ => failure.about(format_args!("none of {count} addresses can be used")),
        })
    }

    async fn reach(&self, addr: Arc<str>) -> Result<Arc<Connection>> {
        let (open, cluster) = {
            let state = self.state.lock();
            (state.open.get(&addr).cloned(), state.cluster)
        };
        if let Some(connection) = open.filter(|connection| connection.is_usable()) {
            return Ok(connection);
        }
        let asked = Instant::now();
        let Opened { connection, cluster, topology } = self.route.open(addr, cluster).await?;
        self.state.lock().cluster = cluster;
        topology.into_iter().for_each(|topology| self.learn(topology, asked));
        Ok(connection)
    }

    fn settle_on(&self, connection: Arc<Connection>, target: Target) -> Result<Arc<Connection>> {
        let mut state = self.state.lock();
        state.check_open()?;
        state.open.insert(Arc::clone(&connection.addr), Arc::clone(&connection));
        state.home.get_or_insert_with(|| Arc::clone(&connection.addr));
        if target == Target::Any {
            state.latest = Some(Arc::clone(&connection.addr));
            self.current.store(Some(Arc::clone(&connection)));
        }
        Ok(connection)
    }
}

impl State {
    fn check_open(&self) -> Result<()> {
        if self.closed { Err(Error::invalid("the client has been closed")) } else { Ok(()) }
    }

    fn candidates(&self, target: Target) -> Result<Vec<Arc<str>>> {
        self.check_open()?;
        if target == Target::Home {
            return Ok(self.home.iter().cloned().collect());
        }
        let learned = self.learned.iter().filter(|addr| !self.given.contains(addr));
        let mut addrs: Vec<_> = self.given.iter().chain(learned).cloned().collect();
        if let Some(latest) = addrs.iter().position(|addr| Some(addr) == self.latest.as_ref()) {
            addrs.rotate_left(latest + 1);
        }
        Ok(addrs)
    }
}

/// Keeps the nodes and the time fresh, and lets go of connections that are no longer used.
async fn refresh(pool: Weak<Pool>) {
    let Ok(question) = wire::encode_topology_request() else { return };
    loop {
        sleep(REFRESH).await;
        let Some(pool) = pool.upgrade().filter(|pool| !pool.state.lock().closed) else { return };
        let Some(connection) = pool.ready(Target::Any) else { continue };
        // One that a request or a snapshot still holds stays, so that closing the client finds it.
        pool.state.lock().open.retain(|_, open| Arc::strong_count(open) > 1);
        let asked = Instant::now();
        let reply =
            connection.ask(Class::Gossip, question.clone(), asked + REFRESH, OnSilence::GiveUp);
        if let Ok(NodeMessage::Topology(topology)) = reply.await {
            pool.learn(topology, asked);
        }
    }
}
