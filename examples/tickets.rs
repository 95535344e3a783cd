//! A ticket service that runs unchanged in one process and on a cluster: a counter for ids, a unique
//! e-mail address, an index kept in step, a work queue, and tickets as searchable documents.
//!
//! `cargo run --example tickets` runs it embedded, and then on three nodes in this process.
//! `cargo run --example tickets -- ADDR[,ADDR…] TOKEN` runs it on your cluster, under names of its
//! own, which it deletes afterwards.

use std::collections::BTreeSet;
use std::error::Error as StdError;

use clewdb::{Batch, Client, Collection, Config, Database, Document, Node, Query, Range, Schema};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

type Result<T, E = Box<dyn StdError + Send + Sync>> = std::result::Result<T, E>;

const WORKERS: usize = 6;
/// Every worker tries to open a ticket for each of them.
const CUSTOMERS: usize = 30;

#[derive(Serialize, Deserialize)]
struct Ticket {
    email: String,
    title: String,
    /// `None` while it waits in the queue.
    agent: Option<usize>,
}

/// Its keys, each after the service's name:
///
/// | Key | Value |
/// |---|---|
/// | `next-id` | The last id that was given out |
/// | `email/ADDRESS` | The id of that customer's one ticket |
/// | `queue/ID` | The id of a ticket that waits |
/// | `agent/AGENT/ID` | The id of a ticket that this agent has |
#[derive(Clone)]
struct Service {
    db: Database,
    tickets: Collection,
}

impl Service {
    async fn start(db: &Database, name: &str) -> clewdb::Result<Self> {
        let tickets = db.create_collection_if_absent(name, Schema::new().text("title")).await?;
        Ok(Self { db: db.clone(), tickets })
    }

    fn key(&self, rest: impl std::fmt::Display) -> String {
        format!("{}/{rest}", self.tickets.name())
    }

    /// Gives the id of a new ticket, or `None` if the customer has one.
    async fn open(&self, email: &str, title: &str) -> clewdb::Result<Option<u64>> {
        let next = |last: Option<u64>| Ok(last.unwrap_or(0) + 1);
        let id = self.db.update_json(self.key("next-id"), next).await?;
        let ticket = Ticket { email: email.into(), title: title.into(), agent: None };
        let claim = self.key(format_args!("email/{email}"));
        self.db
            .transact(async |tx| {
                if tx.get_for_update(&claim).await?.is_some() {
                    return Ok(None);
                }
                tx.put_json(&claim, &id)?;
                tx.put_json(self.key(format!("queue/{id:020}")), &id)?;
                tx.upsert(&self.tickets, Document::from_serde(id, &ticket)?);
                Ok(Some(id))
            })
            .await
    }

    /// Gives `agent` the ticket that has waited longest, if any waits.
    async fn take(&self, agent: usize) -> Result<Option<u64>> {
        self.db
            .transact(async |tx| {
                let mut queue = tx.scan(Range::prefix(self.key("queue/"))).limit(1);
                let Some(first) = queue.next().await.transpose()? else { return Ok(None) };
                let id: u64 = first.value_as()?;
                let found = tx.get_document(&self.tickets, id).await?;
                let ticket = found.ok_or("a queued ticket has no document")?.payload_as()?;
                let ticket = Ticket { agent: Some(agent), ..ticket };
                tx.delete(first.key);
                tx.put_json(self.key(format!("agent/{agent}/{id:020}")), &id)?;
                tx.upsert(&self.tickets, Document::from_serde(id, &ticket)?);
                Ok(Some(id))
            })
            .await
    }

    /// Checks in one snapshot that each ticket is in the one place that its document names, and
    /// returns their number.
    async fn audit(&self) -> Result<usize> {
        let frozen = self.db.snapshot().await?;
        let list = |prefix| frozen.scan(Range::prefix(self.key(prefix))).into_vec();
        let (emails, queue, agents) =
            (list("email/").await?, list("queue/").await?, list("agent/").await?);
        ensure(
            emails.len() == queue.len() + agents.len(),
            "a ticket is in two places, or in none",
        )?;
        for entry in &emails {
            let id: u64 = entry.value_as()?;
            let found = frozen.get_document(&self.tickets, id).await?;
            let ticket: Ticket = found.ok_or("an address has no ticket")?.payload_as()?;
            ensure(
                entry.key.ends_with(ticket.email.as_bytes()),
                "an address has another's ticket",
            )?;
            let place = match ticket.agent {
                Some(agent) => self.key(format!("agent/{agent}/{id:020}")),
                None => self.key(format!("queue/{id:020}")),
            };
            let is_listed = queue.iter().chain(&agents).any(|entry| entry.key == place);
            ensure(is_listed, "the index is out of step with a ticket")?;
        }
        Ok(emails.len())
    }

    async fn remove(&self) -> clewdb::Result<()> {
        let mut batch = Batch::new();
        for entry in self.db.scan(Range::prefix(self.key(""))).into_vec().await? {
            batch.push_delete(entry.key);
        }
        self.db.write_many(batch).await?;
        self.db.drop_collection(self.tickets.name()).await
    }
}

fn ensure(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// Opens and takes tickets, with audits in between. Returns the ids that it opened, and those it took.
async fn work(service: Service, agent: usize) -> Result<(Vec<u64>, Vec<u64>)> {
    let (mut opened, mut taken) = (Vec::new(), Vec::new());
    for customer in 0..CUSTOMERS {
        let email = format!("customer{customer}@example.com");
        opened.extend(service.open(&email, &format!("Charged twice for order{customer}")).await?);
        match (customer + agent) % 10 {
            0 => _ = service.audit().await?,
            5 => taken.extend(service.take(agent).await?),
            _ => {}
        }
    }
    while let Some(id) = service.take(agent).await? {
        taken.push(id);
    }
    Ok((opened, taken))
}

/// Runs the workers, spread over `handles`, and checks what they leave.
pub async fn exercise(place: &str, handles: &[Database]) -> Result<()> {
    let name = format!("tickets-{:08x}", rand::random::<u32>());
    let services = try_join_all(handles.iter().map(|db| Service::start(db, &name))).await?;
    let workers = services.iter().cycle().zip(0..WORKERS);
    let workers = workers.map(|(service, agent)| tokio::spawn(work(service.clone(), agent)));
    let (mut opened, mut taken) = (Vec::new(), Vec::new());
    for outcome in try_join_all(workers).await? {
        let outcome = outcome?;
        opened.extend(outcome.0);
        taken.extend(outcome.1);
    }
    opened.sort_unstable();
    taken.sort_unstable();

    let service = &services[0];
    let ids: Option<usize> = service.db.get_json(service.key("next-id")).await?;
    ensure(ids == Some(WORKERS * CUSTOMERS), "the counter lost an increment")?;
    ensure(opened.len() == CUSTOMERS, "a customer has two tickets, or none")?;
    ensure(BTreeSet::from_iter(&opened).len() == CUSTOMERS, "two tickets have one id")?;
    ensure(taken == opened, "a ticket was taken twice, or never")?;
    ensure(service.audit().await? == CUSTOMERS, "a ticket is missing")?;
    let hits = service.tickets.search(Query::new().text("order7")).await?;
    let found: Ticket = hits.first().ok_or("a ticket cannot be found")?.payload_as()?;
    ensure(found.email == "customer7@example.com", "a search found the wrong ticket")?;
    println!("{place}: {WORKERS} workers opened {CUSTOMERS} tickets, and took each exactly once");
    Ok(service.remove().await?)
}

async fn embedded() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let node = Node::open(directory.path()).await?;
    exercise("embedded", &[Database::clone(&node)]).await?;
    Ok(node.shutdown().await?)
}

async fn on_three_nodes() -> Result<()> {
    let root = tempfile::tempdir()?;
    let config = |name: &str| Config::new(root.path().join(name)).name(name).listen("127.0.0.1:0");
    let first = Node::start(config("a")).await?;
    let (seed, admin) = (first.addr().ok_or("the node has no address")?, first.admin());
    let mut nodes = vec![first];
    for name in ["b", "c"] {
        let joining = config(name).seed(seed).cluster_key(root.path().join("a/cluster.key"));
        nodes.push(Node::start(joining).await?);
        admin.join(name).await?;
        admin.activate(name, |_| {}).await?;
    }
    let handles: Vec<_> = nodes.iter().map(|node| Database::clone(node)).collect();
    exercise("three nodes", &handles).await?;
    try_join_all(nodes.into_iter().map(Node::shutdown)).await?;
    Ok(())
}

async fn on_a_cluster(addrs: &str, token: &str) -> Result<()> {
    let clients = try_join_all(addrs.split(',').map(|addr| Client::connect(addr, token))).await?;
    let handles: Vec<_> = clients.iter().map(|client| Database::clone(client)).collect();
    exercise(addrs, &handles).await?;
    for client in clients {
        client.close().await;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => {
            embedded().await?;
            on_three_nodes().await
        }
        [addrs, token] => on_a_cluster(addrs, token).await,
        _ => Err("usage: tickets [ADDR[,ADDR…] TOKEN]".into()),
    }
}
