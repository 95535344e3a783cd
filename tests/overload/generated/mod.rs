//! Generated requests of every kind, 16 at a time, on three nodes that have 1 GiB each.
//!
//! `CLEWDB_SEED` chooses the requests, `CLEWDB_SECONDS` how long they keep coming, and `CLEWDB_AT_ONCE`
//! another number than 16. How they meet in the nodes is up to the machine.

mod quic;
mod rest;
mod shapes;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use clewdb::{Client, Document, ErrorKind, FieldKind, Filter, Metric, Query, Schema};
use clewdb_protocol::request::{Options, Request};
use futures_util::future::{join_all, poll_immediate};
use futures_util::{FutureExt, StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use self::shapes::{POINTS, Shapes};
use crate::http::{self, Timed};
use crate::processes::Server;
use crate::rig::{MIB, PROMPTLY, Rig, memory};

const ROUND: usize = 64;
const KINDS: usize = rest::KINDS + quic::KINDS;
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum End {
    Answered,
    Refused,
    /// It was accepted, and its deadline came first.
    TimedOut,
}

struct Outcome {
    kind: usize,
    end: End,
    took: Duration,
    message: String,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_takes_a_node_down() {
    let (seed, seconds) = (setting("CLEWDB_SEED", 1), setting("CLEWDB_SECONDS", 30));
    println!("seed {seed}, for {seconds} s");
    let rig = Rig::start(3, &[]).await;
    let clients = join_all(rig.nodes.iter().map(Server::client)).await;
    fill(&clients[0]).await;

    let end = Instant::now() + Duration::from_secs(seconds);
    let is_over = Cell::new(false);
    let senders = send_rounds(&rig, &clients, seed, end).inspect(|_| is_over.set(true));
    let small = join_all(rig.nodes.iter().map(|node| make_small_requests(node, &is_over)));
    let (outcomes, small, peaks) = tokio::join!(senders, small, peak_memory(&rig, &is_over));
    let mut small = small.concat();

    let mut ends = BTreeMap::<_, usize>::new();
    outcomes.iter().for_each(|outcome| *ends.entry(outcome.end).or_default() += 1);
    let mut refusals = Vec::from_iter(outcomes.iter().filter(|it| it.end == End::Refused));
    refusals.sort_by_key(|refusal| refusal.took);
    small.sort();
    let spread =
        |times: &[Duration]| [50, 90, 99, 100].map(|part| times[(times.len() - 1) * part / 100]);
    println!("{ends:?}; the memory under the cap reached {peaks:?} MiB");
    println!(
        "refusals took {:.1?} at the median, p90, p99 and most",
        spread(&Vec::from_iter(refusals.iter().map(|it| it.took)))
    );
    println!("{} small requests took {:.1?}", small.len(), spread(&small));
    for Outcome { kind, took, message, .. } in refusals.iter().filter(|it| it.took >= PROMPTLY) {
        println!("a request of kind {kind} was refused after {took:.1?}: {message:.300}");
    }
    // Some faults show only once 64 MiB are parsed, which takes longer on a share of a core.
    assert!(refusals[refusals.len() * 9 / 10].took < PROMPTLY);
    assert!(refusals.iter().all(|refusal| refusal.took < TIMEOUT + PROMPTLY));
    assert!(small.iter().all(|took| *took < 2 * PROMPTLY));
    assert_eq!(rig.verdicts("dead").await, 0);
    for node in &rig.nodes {
        let actors = node.run(&["actors", "--json"]).json();
        assert!(actors.iter().all(|actor| actor["crashes"] == 0), "{actors:?}");
    }
}

/// The most private memory that each node is seen to have, in MiB.
async fn peak_memory(rig: &Rig, is_over: &Cell<bool>) -> [usize; 3] {
    let mut peaks = [0; 3];
    while !is_over.get() {
        peaks = std::array::from_fn(|at| peaks[at].max(memory(&rig.nodes[at], "VmData") / MIB));
        sleep(Duration::from_millis(20)).await;
    }
    peaks
}

async fn fill(db: &Client) {
    let schema = Schema::new().vector(2, Metric::L2).index("n", FieldKind::Integer).text("text");
    let point = |id: usize| {
        let text = format!("tree w{id} {}", "leaf ".repeat(id % 50));
        Document::new(id as u64).vector([id as f32, 1.0]).field("n", id).field("text", text)
    };
    for (name, points) in [("points", POINTS), ("heavy", 6), ("many", 10), ("small", 100)] {
        let collection = db.create_collection(name, schema.clone()).await.unwrap();
        collection.upsert((0..points).map(point)).await.unwrap();
        collection.wait_until_indexed().await.unwrap();
    }
}

enum Made {
    Rest(String, String),
    Quic(Request),
}

/// Sends rounds of requests until `end`, and at least one of each kind. A round is made before it is
/// sent, so that making it takes no processor from the requests that are being timed.
async fn send_rounds(rig: &Rig, clients: &[Client], seed: u64, end: Instant) -> Vec<Outcome> {
    let (mut shapes, mut outcomes) = (Shapes(StdRng::seed_from_u64(seed)), Vec::new());
    let at_once = setting("CLEWDB_AT_ONCE", 16) as usize;
    while outcomes.len() < KINDS || Instant::now() < end {
        let (round, sent, nodes);
        (sent, nodes) = (outcomes.len(), clients.len());
        let make = move || {
            let mut next = |number: usize| {
                let kind = if number < KINDS { number } else { shapes.below(KINDS) };
                let made = match kind.checked_sub(rest::KINDS) {
                    Some(kind) => Made::Quic(quic::request(kind, &mut shapes)),
                    None => {
                        let (line, body) = rest::request(kind, &mut shapes);
                        Made::Rest(line, body)
                    }
                };
                (kind, shapes.below(nodes), made)
            };
            (Vec::from_iter((sent..sent + ROUND).map(&mut next)), shapes)
        };
        (round, shapes) = spawn_blocking(make).await.unwrap();
        let send = |(kind, node, made): (usize, usize, Made)| async move {
            let (end, took, message) = match made {
                Made::Rest(line, body) => post(&rig.nodes[node], &line, &body).await,
                Made::Quic(request) => call(&clients[node], request).await,
            };
            Outcome { kind, end, took, message }
        };
        outcomes.extend(
            stream::iter(round).map(send).buffer_unordered(at_once).collect::<Vec<_>>().await,
        );
    }
    outcomes
}

/// Its time starts once the last of its body has been sent.
async fn post(node: &Server, line: &str, body: &str) -> (End, Duration, String) {
    let Timed { status, took, reply } = http::timed(node, line, body.as_bytes()).await;
    let end = match status {
        200 | 204 | 404 | 409 => End::Answered,
        400 | 413 | 429 => End::Refused,
        503 | 504 if !reply.contains("panic") => End::TimedOut,
        _ => panic!("{line}: {status} {reply:.500}"),
    };
    let body = reply.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    (end, took, format!("{line}: {body:.300}"))
}

/// Its time starts once the client has encoded it, and includes the sending.
async fn call(client: &Client, request: Request) -> (End, Duration, String) {
    let (client, options) =
        (client.impatient(), Options { timeout: TIMEOUT, ..Options::default() });
    // Encoding and dropping it takes long, and the other senders are timing their replies.
    let runtime = tokio::runtime::Handle::current();
    let calling = move || {
        runtime.block_on(async {
            let mut call = client.backend().call(request, options);
            let (first, started) = (poll_immediate(&mut call).await, Instant::now());
            let outcome = match first {
                Some(outcome) => outcome,
                None => (&mut call).await,
            };
            let took = started.elapsed();
            (outcome.map(drop), took)
        })
    };
    let (outcome, took) = spawn_blocking(calling).await.unwrap();
    let Err(error) = outcome else { return (End::Answered, took, String::new()) };
    let end = match error.kind() {
        ErrorKind::NotFound | ErrorKind::Conflict => End::Answered,
        ErrorKind::Invalid | ErrorKind::Unsupported | ErrorKind::Overloaded => End::Refused,
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown
            if !error.message().contains("panic") =>
        {
            End::TimedOut
        }
        _ => panic!("{error}"),
    };
    (end, took, error.to_string())
}

/// None of them may fail. Returns how long each took.
async fn make_small_requests(node: &Server, is_over: &Cell<bool>) -> Vec<Duration> {
    let (db, mut times) = (node.client().await, Vec::new());
    let (small, key) = (db.collection("small"), format!("small-{}", node.name));
    let search = br#"{"query":[7,1],"limit":3,"with_payload":true,"filter":{"must":[{"key":"n","range":{"gte":5}}]}}"#;
    for round in (0u64..).take_while(|_| !is_over.get()) {
        let started = Instant::now();
        match round % 6 {
            0 => db.put(&key, round.to_string()).await.unwrap(),
            1 => assert_eq!(db.get(&key).await.unwrap().unwrap(), (round - 1).to_string()),
            2 => small
                .upsert([Document::new(500).vector([500.0, 1.0]).field("n", round)])
                .await
                .unwrap(),
            3 => {
                let query =
                    Query::new().text("tree").vector([3.0, 1.0]).filter(Filter::range("n", ..50));
                assert_eq!(small.search(query).await.unwrap().len(), 10);
            }
            4 => {
                let (status, reply) =
                    http::call(node, "POST /collections/small/points/query", search).await;
                assert_eq!(status, 200, "{reply}");
            }
            _ => assert_eq!(http::call(node, "GET /readyz", b"").await.0, 200),
        }
        if started.elapsed() >= PROMPTLY {
            println!(
                "a small request of kind {} through {} took {:.1?}",
                round % 6,
                node.name,
                started.elapsed()
            );
        }
        times.push(started.elapsed());
        sleep(Duration::from_millis(20)).await;
    }
    times
}
