//! Redis with `appendfsync always`, driven by explicit pipelines, which is its fastest way.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clewdb_bench::{Load, Operation, Operations, Workload};
use redis::{Client, Connection};

use super::servers::{Server, free_ports};

pub(super) struct Redis {
    client: Client,
    _server: Server,
}

impl Redis {
    pub(super) fn start(scratch: &Path) -> Result<Self> {
        let [port] = free_ports()?;
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command.args(["--appendonly", "yes", "--appendfsync", "always", "--dir"]).arg(scratch);
        let _server = Server::start(command.stdout(Stdio::null()))?;
        let client = Client::open(("127.0.0.1", port))?;
        let answers = |_: &u32| {
            std::thread::sleep(Duration::from_millis(50));
            client.get_connection().is_ok_and(|mut it| redis::cmd("PING").exec(&mut it).is_ok())
        };
        (0..200).find(answers).context("Redis did not start")?;
        Ok(Self { client, _server })
    }

    pub(super) fn fill(&self, Load { records, count, .. }: &Load) -> Result<()> {
        let mut pipeline = redis::pipe();
        for number in 0..*count {
            pipeline.set(records.key(number), records.value(number, 0));
        }
        Ok(pipeline.exec(&mut self.client.get_connection()?)?)
    }

    /// The rate of a load that only reads or only writes, with its requests in flight shared out
    /// among `connections`.
    pub(super) fn measure(&self, load: &Load, connections: u16) -> Result<f64> {
        let depth = usize::from(load.concurrency / connections);
        let connections: Vec<_> =
            (0..connections).map(|_| self.client.get_connection()).collect::<Result<_, _>>()?;
        let began = Instant::now();
        let done: Result<usize> = std::thread::scope(|scope| {
            let start = |connection| scope.spawn(move || drive(connection, load, depth, began));
            let threads: Vec<_> = connections.into_iter().map(start).collect();
            threads.into_iter().map(|thread| thread.join().ok().context("a client panicked")?).sum()
        });
        Ok(done? as f64 / began.elapsed().as_secs_f64())
    }
}

fn drive(mut connection: Connection, load: &Load, depth: usize, began: Instant) -> Result<usize> {
    let Load { records, count, workload, distribution, duration, .. } = load;
    let mut operations = Operations::new(*workload, *distribution, *count, rand::random());
    let (mut pipeline, mut read, mut done) = (redis::pipe(), Vec::new(), 0);
    while began.elapsed() < *duration {
        pipeline.clear();
        for operation in operations.by_ref().take(depth) {
            done += 1;
            match operation {
                Operation::Read(number) => pipeline.get(records.key(*read.push_mut(number))),
                Operation::Update(number) => {
                    pipeline.set(records.key(number), records.value(number, done as u64))
                }
                _ => unreachable!("the load only reads or only writes"),
            };
        }
        if *workload == Workload::Write {
            pipeline.exec(&mut connection)?;
        } else {
            let values: Vec<Vec<u8>> = pipeline.query(&mut connection)?;
            let right = read.drain(..).zip(values).filter(|(n, it)| records.is_value_of(*n, it));
            ensure!(right.count() == depth, "Redis returned a wrong value");
        }
    }
    Ok(done)
}
