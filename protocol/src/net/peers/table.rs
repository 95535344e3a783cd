//! Which link reaches which node, and what is known of each address.
//!
//! A node has at most one link that takes new requests, and an address at most one dial. A dial
//! belongs to the table and not to a caller, so impatient callers cannot starve it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::Introduction;
use crate::net::greeting::Incarnation;
use crate::net::link::Link;
use crate::peer::{Class, NodeId, Peer, ProtocolVersion};
use crate::trust::KeyId;
use crate::{Error, Result};

/// How long after the start of a dial its callers wait, if the address was dead before.
const DEAD_GRACE: Duration = Duration::from_millis(100);
/// How long the failure of a dial stands before the next may start.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// Unused addresses and closed links are forgotten after this.
const MEMORY: Duration = Duration::from_secs(600);
/// Past this many nodes, the versions of those without a link are forgotten.
const MOST_VERSIONS: usize = 1 << 16;
/// The messages without reply that may wait for one dial.
const HELD_MESSAGES: usize = 64;
const HELD_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Table {
    links: HashMap<NodeId, Entry>,
    routes: HashMap<Arc<str>, Route>,
    /// What each node's latest connection agreed on. It outlives the link.
    versions: HashMap<NodeId, ProtocolVersion>,
    pub(super) closed: bool,
}

struct Entry {
    link: Arc<Link>,
    introduction: Introduction,
    since: Instant,
}

struct Route {
    /// The node that was last asked for here, and the one that last answered.
    wanted: Option<NodeId>,
    found: Option<Incarnation>,
    failure: Option<Error>,
    dialling: bool,
    /// When the last dial started or, once it has, ended.
    changed: Instant,
    held: Vec<(Option<NodeId>, Class, Bytes)>,
}

pub(super) enum Lookup {
    Ready(Arc<Link>),
    Failed(Error),
    /// A dial is under way, or must be started if `start`. A caller that has waited until `limit`
    /// gives up with its error.
    Dialling {
        start: bool,
        limit: Option<(Instant, Error)>,
    },
}

impl Table {
    /// `waiting_since` is when the caller first asked: any dial that failed later is its answer.
    pub(super) fn look_up(&mut self, to: &Peer, waiting_since: Option<Instant>) -> Lookup {
        if self.closed {
            return Lookup::Failed(Error::unavailable("this node is stopping"));
        }
        // A node that has restarted may have done so at another address.
        let occupant = || {
            let found = self.routes.get(&to.addr)?.found?;
            self.links.get(&found.node).filter(|entry| entry.introduction.remote == found)
        };
        let entry = to.id.map_or_else(occupant, |node| self.links.get(&node));
        let link = entry.map(|entry| &entry.link);
        if let Some(link) = link.filter(|link| link.is_usable()) {
            return Lookup::Ready(Arc::clone(link));
        }
        if let Some((wanted, other)) = to.id.zip(occupant())
            && other.link.is_usable()
        {
            let found = other.introduction.remote.node;
            return Lookup::Failed(Error::unavailable(format!(
                "{} is now the address of node {found}, not of {wanted}",
                to.addr
            )));
        }
        let seems_down = link.is_some_and(|link| link.seems_down());
        let now = Instant::now();
        let route = self.routes.entry(Arc::clone(&to.addr)).or_insert_with(|| Route::new(now));
        route.wanted = to.id.or(route.wanted);
        let fresh = now < route.changed + REDIAL_PAUSE
            || waiting_since.is_some_and(|since| since <= route.changed);
        if let Some(failure) = route.failure.as_ref().filter(|_| fresh && !route.dialling) {
            return Lookup::Failed(failure.clone());
        }
        let start = !std::mem::replace(&mut route.dialling, true);
        if start {
            route.changed = now;
        }
        let down = || Error::unavailable(format!("the node at {} is down; retry later", to.addr));
        let dead = route.failure.clone().or_else(|| seems_down.then(down));
        Lookup::Dialling { start, limit: dead.map(|error| (route.changed + DEAD_GRACE, error)) }
    }

    /// Keeps a message until the dial to its address ends, if there is room.
    pub(super) fn hold(&mut self, to: &Peer, class: Class, message: Bytes) {
        if let Some(Route { held, .. }) = self.routes.get_mut(&to.addr)
            && held.len() < HELD_MESSAGES
            && held.iter().map(|(.., message)| message.len()).sum::<usize>() < HELD_BYTES
        {
            held.push((to.id, class, message));
        }
    }

    /// Records the end of a dial. `None` means that it was cut short and shows nothing.
    pub(super) fn dialled(&mut self, addr: &str, outcome: Option<Result<Incarnation>>) {
        let Some(route) = self.routes.get_mut(addr) else { return };
        (route.dialling, route.changed) = (false, Instant::now());
        if let Some(outcome) = outcome {
            (route.found, route.failure) = (outcome.as_ref().ok().copied(), outcome.err());
        }
        let found = route.found.map(|found| found.node);
        let entry = found.and_then(|node| self.links.get(&node));
        for (id, class, message) in std::mem::take(&mut route.held) {
            if let Some(entry) = entry.filter(|_| id.is_none() || id == found) {
                entry.link.notify(class, message);
            }
        }
        self.routes.retain(|_, route| route.dialling || route.changed.elapsed() < MEMORY);
        self.links.retain(|_, entry| !entry.link.is_draining() || entry.since.elapsed() < MEMORY);
    }

    /// Takes in a new link. If the node has one already, both sides keep the same one of the two.
    pub(super) fn insert(&mut self, link: &Arc<Link>, introduction: Introduction) {
        let node = introduction.remote.node;
        if self.versions.len() >= MOST_VERSIONS {
            self.versions.retain(|node, _| self.links.contains_key(node));
        }
        self.versions.insert(node, introduction.version);
        if self.closed {
            return link.drain();
        }
        if let Some(old) = self.links.get(&node) {
            if old.introduction.remote != introduction.remote {
                old.link.close("the node has restarted");
            } else if old.link.is_usable() && old.introduction.dialler < introduction.dialler {
                return link.drain();
            } else {
                old.link.drain();
            }
        }
        let entry = Entry { link: Arc::clone(link), introduction, since: Instant::now() };
        self.links.insert(node, entry);
        for route in self.routes.values_mut().filter(|route| route.wanted == Some(node)) {
            route.failure = None;
        }
    }

    /// The node that was last asked for at `addr`, if any caller has named one.
    pub(super) fn wanted_at(&self, addr: &str) -> Option<NodeId> {
        self.routes.get(addr)?.wanted
    }

    pub(super) fn version_of(&self, node: NodeId) -> Option<ProtocolVersion> {
        self.versions.get(&node).copied()
    }

    /// Drains the links whose key is not `wanted`, so that the next call makes a new one.
    pub(super) fn drain_unless(&self, wanted: impl Fn(KeyId) -> bool) {
        let unwanted = self.links.values().filter(|entry| !wanted(entry.introduction.key));
        unwanted.for_each(|entry| entry.link.drain());
    }

    /// Lets go of every link, and so of the socket.
    pub(super) fn clear(&mut self) {
        self.links.clear();
    }
}

impl Route {
    fn new(now: Instant) -> Self {
        let held = Vec::new();
        Self { wanted: None, found: None, failure: None, dialling: false, changed: now, held }
    }
}
