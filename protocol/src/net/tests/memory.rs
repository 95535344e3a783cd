//! A mock cluster that clients reach through the connector seam, with no socket.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::mock::{Cluster, Engine, soon};
use crate::connector::{CallError, Channel, Connector, OnSilence};
use crate::net::{Greeting, Session, SessionId};
use crate::peer::{NodeId, ProtocolVersion};
use crate::{Client, Result};

/// The address of each node is `node:N`, where N counts from 1.
pub struct Nodes {
    pub cluster: Arc<Cluster>,
    pub engines: Vec<Arc<Engine>>,
    versions: Vec<ProtocolVersion>,
}

impl Nodes {
    pub fn speaking(versions: &[ProtocolVersion]) -> Arc<Self> {
        let (cluster, ids) = (Cluster::new(), 1..=versions.len() as u64);
        cluster.addrs.lock().extend(ids.clone().map(|id| format!("node:{id}")));
        cluster.lone.store(versions.len() == 1, SeqCst);
        let engines = ids.map(|id| Engine::new(Arc::clone(&cluster), NodeId(id))).collect();
        Arc::new(Self { cluster, engines, versions: versions.into() })
    }

    pub async fn client(self: &Arc<Self>, node: usize) -> Client {
        Client::over(self.clone(), format!("node:{node}")).await.unwrap()
    }
}

impl Connector for Nodes {
    fn connect(&self, addr: &str) -> BoxFuture<'static, Result<(Box<dyn Channel>, Greeting)>> {
        let node = addr.strip_prefix("node:").unwrap().parse::<usize>().unwrap() - 1;
        let id = SessionId(rand::random());
        let session = Arc::new(Session::open(self.engines[node].clone(), id, self.versions[node]));
        let greeting = session.greeting();
        let channel: Box<dyn Channel> = Box::new(Direct { session, closed: false.into() });
        Box::pin(async { Ok((channel, greeting)) })
    }
}

struct Direct {
    session: Arc<Session>,
    closed: AtomicBool,
}

impl Channel for Direct {
    fn call(
        &self,
        body: Bytes,
        deadline: Instant,
        _: OnSilence,
    ) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let session = Arc::clone(&self.session);
        Box::pin(async move { session.answer(body, deadline).await.map_err(CallError::Failed) })
    }

    fn send(&self, body: Bytes) {
        tokio::spawn(self.call(body, soon(), OnSilence::Wait));
    }

    fn is_silent(&self) -> bool {
        false
    }

    fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    fn close(&self) {
        self.closed.store(true, SeqCst);
    }
}
