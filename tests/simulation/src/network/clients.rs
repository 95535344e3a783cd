//! A client's way to the nodes, where a real session answers it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::connector::{CallError, Channel, Connector, OnSilence};
use clewdb_protocol::net::{Greeting, Session, SessionId};
use clewdb_protocol::peer::ProtocolVersion;
use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::{Boot, Wires};
use crate::trace;

const DIAL_TIMEOUT: Duration = Duration::from_millis(2_500);

static SESSIONS: AtomicU64 = AtomicU64::new(1);

pub struct ClientNetwork {
    pub wires: Wires,
    /// The highest version that the client speaks.
    pub version: ProtocolVersion,
}

impl Connector for ClientNetwork {
    fn connect(&self, addr: &str) -> BoxFuture<'static, Result<(Box<dyn Channel>, Greeting)>> {
        let (wires, version) = (self.wires.clone(), self.version);
        let unreachable = Error::unavailable(format!("cannot reach the node at {addr}"));
        let Some((node, port)) = wires.find(addr) else {
            return sleep(Duration::from_millis(300)).map(|()| Err(unreachable)).boxed();
        };
        let open = move |_| {
            let id = SessionId(SESSIONS.fetch_add(1, Relaxed));
            let session = Session::open(port.service.clone(), id, version.min(port.version));
            std::future::ready((session.greeting(), Arc::new(session))).boxed()
        };
        let opened = wires.call((Boot::CLIENTS, node), Instant::now() + DIAL_TIMEOUT, false, open);
        async move {
            let (greeting, session) = opened.await.ok_or(unreachable)?;
            let channel = Connection { wires, node, session, closed: Arc::default() };
            Ok((Box::new(channel) as Box<dyn Channel>, greeting))
        }
        .boxed()
    }
}

struct Connection {
    wires: Wires,
    node: Boot,
    session: Arc<Session>,
    /// The client learns that a node has died only when a request gets no answer.
    closed: Arc<AtomicBool>,
}

impl Channel for Connection {
    fn call(
        &self,
        body: Bytes,
        deadline: Instant,
        on_silence: OnSilence,
    ) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let (session, closed) = (Arc::clone(&self.session), Arc::clone(&self.closed));
        let (wires, node) = (self.wires.clone(), self.node);
        let answer = move |deadline| {
            trace::message(&body);
            let (session, body) = (Arc::clone(&session), body.clone());
            async move { session.answer(body, deadline).await }.boxed()
        };
        let answer = wires.call((Boot::CLIENTS, node), deadline, false, answer);
        async move {
            let gives_up = matches!(on_silence, OnSilence::GiveUp);
            let answer = tokio::select! {
                biased;
                answer = answer => answer,
                () = wires.clone().silence(Boot::CLIENTS, node), if gives_up => None,
            };
            closed.fetch_or(answer.is_none() && wires.is_silent(Boot::CLIENTS, node), Relaxed);
            answer
                .ok_or_else(|| CallError::Lost("no answer came".into()))?
                .map_err(CallError::Failed)
        }
        .boxed()
    }

    fn send(&self, body: Bytes) {
        drop(self.call(body, Instant::now() + DIAL_TIMEOUT, OnSilence::GiveUp));
    }

    fn is_silent(&self) -> bool {
        false
    }

    fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    fn close(&self) {
        self.closed.store(true, Relaxed);
    }
}
