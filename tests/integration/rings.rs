//! Embedded nodes on loopback that form a ring inside the test's own process.

use std::future::Future;
use std::time::Duration;

use clewdb::admin::Role;
use clewdb::{Client, Config, Database, Node};
use tempfile::TempDir;
use tokio::time::Instant;

use crate::processes::PATIENCE;

pub struct Ring {
    nodes: Vec<Option<Node>>,
    configs: Vec<Config>,
    settings: Vec<(&'static str, &'static str)>,
    root: TempDir,
}

impl Ring {
    pub async fn of(size: usize) -> Self {
        Self::with(size, &[]).await
    }

    pub async fn with(size: usize, settings: &[(&'static str, &'static str)]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let mut ring = Self { nodes: vec![], configs: vec![], settings: settings.to_vec(), root };
        for _ in 0..size {
            ring.grow().await;
        }
        ring
    }

    /// Starts one more node, and gives it its share.
    pub async fn grow(&mut self) {
        let name = format!("n{}", self.nodes.len());
        let mut config =
            Config::new(self.root.path().join(&name)).name(&name).listen("127.0.0.1:0");
        for (setting, value) in &self.settings {
            config = config.set(setting, value);
        }
        if let Some(seed) = self.up().next() {
            let key = self.root.path().join("n0/cluster.key");
            config = config.seed(seed.addr().unwrap().to_string()).cluster_key(key);
        }
        let node = Node::start(config.clone()).await.unwrap();
        if let Some(member) = self.up().next() {
            member.admin().join(&name).await.unwrap();
            member.admin().activate(&name, |_| {}).await.unwrap();
        }
        self.configs.push(config.listen(node.addr().unwrap().to_string()));
        self.nodes.push(Some(node));
    }

    pub fn node(&self, index: usize) -> &Node {
        self.nodes[index].as_ref().unwrap()
    }

    pub fn up(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().flatten()
    }

    pub async fn client(&self) -> Client {
        let token =
            self.up().next().unwrap().admin().create_token(Role::Admin, None).await.unwrap();
        let addrs: Vec<_> = self.up().map(|node| node.addr().unwrap()).collect();
        Client::connect(addrs, &token.token).await.unwrap()
    }

    /// A client that sends its requests to one of the nodes.
    pub async fn client_of(&self, index: usize) -> Client {
        let token = self.node(index).admin().create_token(Role::Admin, None).await.unwrap();
        Client::connect(self.node(index).addr().unwrap(), &token.token).await.unwrap()
    }

    pub async fn stop(&mut self, index: usize) {
        self.nodes[index].take().unwrap().shutdown().await.unwrap();
    }

    /// Stops a node with no chance to finish its requests.
    pub fn crash(&mut self, index: usize) {
        self.nodes[index] = None;
    }

    pub async fn restart(&mut self, index: usize) {
        self.nodes[index] = Some(Node::start(self.configs[index].clone()).await.unwrap());
    }
}

/// Runs `check` on a new embedded node, and then through a client of another new one.
pub async fn embedded_and_remote(check: impl AsyncFn(&Database)) {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::open(directory.path()).await.unwrap();
    check(&node).await;
    node.shutdown().await.unwrap();

    let served = Ring::of(1).await;
    check(&*served.client().await).await;
}

/// Runs `check` with three handles to one new database: embedded, through three clients of one
/// node, and through each node of a ring of three, of which the first is embedded.
pub async fn everywhere(check: impl AsyncFn(&[Database; 3])) {
    println!("embedded");
    let directory = tempfile::tempdir().unwrap();
    let node = Node::open(directory.path()).await.unwrap();
    check(&[(); 3].map(|()| Database::clone(&node))).await;
    node.shutdown().await.unwrap();

    println!("through clients of one node");
    let served = Ring::of(1).await;
    let clients = [served.client().await, served.client().await, served.client().await];
    check(&clients.each_ref().map(|client| Database::clone(client))).await;
    drop(served);

    println!("on a ring of three");
    let ring = Ring::of(3).await;
    let (second, third) = (ring.client_of(1).await, ring.client_of(2).await);
    check(&[&**ring.node(0), &second, &third].map(Database::clone)).await;
}

pub async fn eventually<F: Future<Output = bool>>(what: &str, holds: impl Fn() -> F) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "still waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
