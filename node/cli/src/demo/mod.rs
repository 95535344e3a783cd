//! `demo`: a three-node cluster that loses an actor and a node, and checks its own answers.

mod process;
mod sample;

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use clap::Args;
use clewdb_protocol::admin::ActorState;
use clewdb_protocol::trust::ADMIN_TOKEN_FILE;
use clewdb_protocol::{
    Client, Consistency, Database, DocId, Error, Hit, Metric, Query, Result, Schema,
};
use futures_util::future::LocalBoxFuture;
use process::Process;
use tokio::time::Instant;

use super::signals::Stop;

const COLLECTION: &str = "passages";
const VICTIM: &str = "storage/memtable-writer";
const RESTART_TIMEOUT: Duration = Duration::from_secs(30);

/// The arguments of `demo`.
#[derive(Args)]
pub struct Demo {
    /// Leave the cluster up afterwards, until Ctrl-C, and print how to talk to it
    #[arg(long)]
    keep: bool,
}

impl Demo {
    /// Runs the demo, on `serve` processes of the running program.
    pub fn run(self) -> LocalBoxFuture<'static, Result<()>> {
        Box::pin(self.show())
    }

    async fn show(self) -> Result<()> {
        let mut stop = Stop::listen()?;
        let root = tempfile::Builder::new().prefix("clewdb-demo-").tempdir();
        let root = root.map_err(|cause| Error::io("write in", &std::env::temp_dir(), &cause))?;
        let mut nodes = Vec::new();
        tokio::select! {
            outcome = tour(root.path(), &mut nodes) => outcome?,
            () = stop.requested() => return Err(Error::unavailable("the demo was interrupted")),
        }
        if self.keep {
            nodes.push(Process::start(root.path(), "a", nodes.first()).await?);
            explain_access(root.path(), &nodes)?;
            stop.requested().await;
        }
        drop(nodes);
        let path = root.path().to_owned();
        root.close().map_err(|cause| Error::io("remove", &path, &cause))?;
        say("Stopped the nodes and removed their data.")
    }
}

async fn tour(root: &Path, nodes: &mut Vec<Process>) -> Result<()> {
    say(format_args!("1. Start three nodes in {}", root.display()))?;
    let token = form_ring(root, nodes).await?;
    let db = Client::connect(nodes[0].addr.as_str(), &token).await?;

    say("\n2. Store a key and some passages, three copies of each")?;
    let everywhere = db.with_consistency(Consistency::All);
    everywhere.put("user:1", "Ada").await?;
    say("   put user:1 Ada")?;
    let schema =
        Schema::new().vector(sample::DIMENSIONS, Metric::Cosine).text("title").text("text");
    let passages = everywhere.create_collection(COLLECTION, schema).await?;
    passages.upsert(sample::passages()).await?;
    say(format_args!("   {} passages with MiniLM embeddings", passages.count().await?))?;

    say("\n3. Read the key, and search by words and meaning together")?;
    let expected = ask(&db).await?;

    say(format_args!("\n4. Kill the actor {VICTIM} on node a"))?;
    kill_actor(&db).await?;
    ask_again(&db, &expected).await?;

    let victim = nodes.remove(0);
    say(format_args!("\n5. Kill node a (kill -9 {}), which took all the writes", victim.id()))?;
    drop(victim);
    let survivor = Client::connect(nodes[0].addr.as_str(), &token).await?;
    ask_again(&survivor, &expected).await?;
    survivor.put("user:2", "Grace").await?;
    read_key(&survivor, "user:2", "Grace").await?;
    say("\nEvery check passed.")
}

/// Returns the admin token.
async fn form_ring(root: &Path, nodes: &mut Vec<Process>) -> Result<String> {
    for name in ["a", "b", "c"] {
        nodes.push(Process::start(root, name, nodes.first()).await?);
    }
    let file = nodes[0].data.join(ADMIN_TOKEN_FILE);
    let token = std::fs::read_to_string(&file).map_err(|cause| Error::io("read", &file, &cause))?;
    let admin = Client::connect(nodes[0].addr.as_str(), token.trim()).await?.admin();
    for node in &nodes[1..] {
        admin.join(node.name).await?;
        admin.activate(node.name, |_| {}).await?;
    }
    for node in admin.status().await?.nodes {
        say(format_args!("   {}  {}  {}, {}", node.name, node.addr, node.liveness, node.ring))?;
    }
    Ok(token.trim().to_owned())
}

async fn read_key(db: &Database, key: &str, expected: &str) -> Result<()> {
    let value = db.get(key).await?;
    check(value.as_deref() == Some(expected.as_bytes()), &format!("{key} is {value:?}"))?;
    say(format_args!("   get {key} -> {expected}"))
}

async fn ask(db: &Database) -> Result<Vec<Vec<Hit>>> {
    read_key(db, "user:1", "Ada").await?;
    let mut answers = Vec::new();
    for question in sample::questions() {
        let query = Query::new().text(&question.text).vector(question.vector).limit(3);
        let hits = db.collection(COLLECTION).search(query).await?;
        let title =
            |hit: &Hit| hit.payload.get("title").and_then(|t| t.as_str()).map(str::to_owned);
        let titles: Vec<_> = hits.iter().filter_map(title).collect();
        say(format_args!("   {:<50} -> {}", question.text, titles.join(", ")))?;
        let best = hits.first().map(|hit| &hit.id);
        check(best == Some(&DocId::from(question.id)), "the best hit is the wrong passage")?;
        answers.push(hits);
    }
    Ok(answers)
}

async fn ask_again(db: &Database, expected: &[Vec<Hit>]) -> Result<()> {
    check(ask(db).await? == expected, "the hits or their scores have changed")?;
    say("   The same hits, with the same scores.")
}

async fn kill_actor(db: &Database) -> Result<()> {
    let killed = Instant::now();
    db.admin().kill_actor(VICTIM).await?;
    loop {
        let actors = db.admin().actors().await?;
        if actors
            .iter()
            .any(|a| a.path == VICTIM && a.restarts > 0 && a.state == ActorState::Running)
        {
            let millis = killed.elapsed().as_millis();
            return say(format_args!("   Its supervisor had it running again within {millis} ms."));
        }
        check(killed.elapsed() < RESTART_TIMEOUT, "the actor was not restarted")?;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Unlike other commands, the demo cannot just exit at a closed pipe: it has nodes to clean up.
fn say(text: impl Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::io("write to", Path::new("standard output"), &cause))
        }
        _ => Ok(()),
    }
}

fn check(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(format!("a check failed: {otherwise}"))) }
}

fn explain_access(root: &Path, nodes: &[Process]) -> Result<()> {
    let addrs: Vec<_> = nodes.iter().map(|node| node.addr.as_str()).collect();
    let (program, token) = (process::program()?, root.join("a").join(ADMIN_TOKEN_FILE));
    let (program, token, addrs) = (program.display(), token.display(), addrs.join(","));
    say(format_args!(
        "\nNode a is back, and the cluster stays up until Ctrl-C. In another terminal:\n\n\
         export CLEWDB_ADDR={addrs}\n\
         export CLEWDB_TOKEN=$(cat '{token}')\n\
         '{program}' cluster status\n\
         '{program}' get user:1\n\
         '{program}' search {COLLECTION} 'ball of thread'\n"
    ))?;
    let http = nodes.iter().find_map(|node| node.http.as_ref());
    http.map_or(Ok(()), |http| say(format_args!("That token signs in at http://{http}/console")))
}
