//! The network between the simulated processes.
//!
//! A message is a task that its receiver's process runs when it arrives. It takes at least one step
//! of the world, so the processes can be stepped one after the other and still see one timeline.

mod clients;
mod peers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use clewdb_actors::testing::Links;
use clewdb_protocol::net::Service;
use clewdb_protocol::peer::{NodeId, PeerHandler, ProtocolVersion};
pub use clients::ClientNetwork;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
pub use peers::PeerNetwork;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use crate::branches;
use crate::plan::up_to;
use crate::process::{self, Host};

/// The longest that a sender takes to notice that its message or the answer is lost.
const LOSS_NOTICED: Duration = Duration::from_millis(1_500);

/// One start of a host's process. What is sent to it never reaches a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Boot(pub Host, pub u32);

impl Boot {
    pub const CLIENTS: Self = Self(Host::Clients, 0);
}

/// What a node that has started offers at its address.
#[derive(Clone)]
pub struct Port {
    pub node: NodeId,
    pub version: ProtocolVersion,
    pub peers: Arc<dyn PeerHandler>,
    pub service: Arc<dyn Service>,
}

/// Clones are the same network.
#[derive(Clone)]
pub struct Wires(Arc<Mutex<State>>);

pub struct State {
    pub links: Links,
    pub paused: BTreeSet<Host>,
    /// The messages that each living process has yet to be given, with their times of arrival.
    inboxes: BTreeMap<Boot, Vec<(Duration, BoxFuture<'static, ()>)>>,
    ports: BTreeMap<Boot, Port>,
    /// The protocol version that a process last agreed with each node.
    versions: BTreeMap<(Boot, NodeId), ProtocolVersion>,
}

pub fn address_of(machine: usize) -> String {
    format!("n{machine}:7433")
}

/// Links join hosts rather than nodes, since two hosts may run copies of one node.
pub fn end_of(host: Host) -> NodeId {
    match host {
        Host::Clients => NodeId(u64::MAX),
        Host::Machine(index) => NodeId(index as u64),
    }
}

impl Wires {
    pub fn new(latency: Duration) -> Self {
        let mut links = Links::new(rand::random());
        links.faults.delay = latency;
        let (paused, inboxes, ports, versions) = Default::default();
        Self(Arc::new(Mutex::new(State { links, paused, inboxes, ports, versions })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn attach(&self, boot: Boot) {
        self.state().inboxes.insert(boot, Vec::new());
    }

    pub fn serve(&self, boot: Boot, port: Port) {
        self.state().ports.insert(boot, port);
    }

    /// From now on the process neither sends nor receives.
    pub fn detach(&self, boot: Boot) {
        // Both are dropped outside the lock, since dropping a message may send another.
        let inbox = self.state().inboxes.remove(&boot);
        let port = self.state().ports.remove(&boot);
        drop((inbox, port));
    }

    /// Takes the messages for a process, each as a task that waits for its time of arrival.
    pub fn collect(&self, boot: Boot) -> impl Iterator<Item = impl Future<Output = ()> + use<>> {
        let inbox = self.state().inboxes.get_mut(&boot).map(std::mem::take).unwrap_or_default();
        inbox.into_iter().map(|(arrival, task)| async move {
            sleep(arrival.saturating_sub(process::now())).await;
            task.await;
        })
    }

    /// Whether no process that runs has a message waiting.
    pub fn is_quiet(&self) -> bool {
        let state = self.state();
        state.inboxes.iter().all(|(boot, inbox)| inbox.is_empty() || state.paused.contains(&boot.0))
    }

    fn find(&self, addr: &str) -> Option<(Boot, Port)> {
        let state = self.state();
        let mut ports = state.ports.iter();
        let is_there = |boot: &Boot| matches!(boot.0, Host::Machine(n) if address_of(n) == addr);
        ports.find(|(boot, _)| is_there(boot)).map(|(&boot, port)| (boot, port.clone()))
    }

    fn is_alive(&self, boot: Boot) -> bool {
        self.state().inboxes.contains_key(&boot)
    }

    /// Whether `from` would hear nothing from `to`, however often it asked.
    fn is_silent(&self, from: Boot, to: Boot) -> bool {
        let (state, ends) = (self.state(), (end_of(from.0), end_of(to.0)));
        let cut = state.links.is_cut(ends.0, ends.1) || state.links.is_cut(ends.1, ends.0);
        cut || state.paused.contains(&to.0) || !state.inboxes.contains_key(&to)
    }

    /// The delay of each copy of a message that will arrive.
    fn delays(&self, from: Boot, to: Boot) -> Vec<Duration> {
        if !self.is_alive(from) {
            return Vec::new();
        }
        let delays = self.state().links.deliveries(end_of(from.0), end_of(to.0));
        match delays.len() {
            0 => branches::reach("messages lost"),
            1 => {}
            _ => branches::reach("messages duplicated"),
        }
        delays
    }

    fn post(&self, to: Boot, delay: Duration, task: BoxFuture<'static, ()>) {
        let arrival = process::now() + Duration::from_millis(delay.as_millis() as u64);
        if self.is_alive(to) {
            self.state().inboxes.entry(to).or_default().push((arrival, task));
        }
    }

    /// Has `to` run `work`, and waits for the result. `None` means that it may or may not have run.
    ///
    /// `work` is given the deadline in its own process's time, as a frame would carry it.
    fn call<T, W>(
        &self,
        (from, to): (Boot, Boot),
        deadline: Instant,
        duplicable: bool,
        work: W,
    ) -> impl Future<Output = Option<T>> + use<T, W>
    where
        T: Send + 'static,
        W: Fn(Instant) -> BoxFuture<'static, T> + Clone + Send + 'static,
    {
        let mut delays = self.delays(from, to);
        delays.truncate(if duplicable { 2 } else { 1 });
        let time_left = deadline.saturating_duration_since(Instant::now());
        let (answer, answered) = oneshot::channel();
        // A request runs twice only if its connection broke, so neither answer reaches the caller.
        let mut answer = Some(answer).filter(|_| delays.len() == 1);
        for delay in delays {
            let (wires, work, answer) = (self.clone(), work.clone(), answer.take());
            let serve = async move {
                let result = work(Instant::now() + time_left).await;
                if let Some((answer, &delay)) = answer.zip(wires.delays(to, from).first()) {
                    wires.post(from, delay, async move { _ = answer.send(result) }.boxed());
                }
            };
            self.post(to, delay, serve.boxed());
        }
        async move {
            let outcome = timeout_at(deadline, answered).await.ok()?.ok();
            if outcome.is_none() {
                _ = timeout_at(deadline, sleep(up_to(LOSS_NOTICED))).await;
            }
            outcome
        }
    }

    /// Ends once `to` has been silent at two looks in a row.
    async fn silence(self, from: Boot, to: Boot) {
        let mut silent_looks = 0;
        while silent_looks < 2 {
            sleep(LOSS_NOTICED / 2).await;
            silent_looks = if self.is_silent(from, to) { silent_looks + 1 } else { 0 };
        }
    }
}
