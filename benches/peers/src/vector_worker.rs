//! ClewDB's side of `benches/vectors.py`: an embedded node that takes one JSON order a line, and
//! answers with the seconds that it took.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use clewdb::{Collection, Document, Metric, Node, Quantization, Query, Schema};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;

use crate::process;
use crate::text::number;

const NAME: &str = "vectors";
const BATCH: usize = 500;

#[derive(Args)]
pub struct Worker {
    data: PathBuf,
    dim: usize,
    metric: Metric,
    quantization: Quantization,
}

/// The files hold little-endian floats, row after row.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    /// Stores the rows durably, and waits for the index.
    Load(PathBuf),
    /// Answers each row in turn.
    Search { queries: PathBuf, ef: Option<usize> },
    /// Stops the node, and times its start up to the first answer from the whole graph.
    Restart(PathBuf),
}

impl Worker {
    pub async fn run(self) -> Result<()> {
        let mut node = Node::open(&self.data).await?;
        for line in std::io::stdin().lines() {
            let order = serde_json::from_str(&line?)?;
            let (Order::Load(file) | Order::Search { queries: file, .. } | Order::Restart(file)) =
                &order;
            let (rows, mut ids) = (self.read(file)?, Vec::new());
            let mut began = Instant::now();
            match order {
                Order::Load(_) => self.load(&node, &rows).await?,
                Order::Search { ef, .. } => {
                    ids = search(&node.collection(NAME), rows.floats.chunks(rows.dim), ef).await?
                }
                Order::Restart(_) => {
                    node.shutdown().await?;
                    began = Instant::now();
                    node = Node::open(&self.data).await?;
                    node.collection(NAME).wait_until_indexed().await?;
                    let first = rows.floats.chunks(rows.dim).take(1);
                    ids = search(&node.collection(NAME), first, None).await?;
                }
            }
            let seconds = began.elapsed().as_secs_f64();
            drop(rows);
            let heap = process::heap_bytes("self")?;
            println!("{}", json!({ "seconds": seconds, "ids": ids, "heap": heap }));
        }
        Ok(())
    }

    fn read(&self, file: &Path) -> Result<Rows> {
        let floats = |bytes: Vec<u8>| -> Vec<_> {
            bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
        };
        Ok(Rows { floats: floats(std::fs::read(file)?), dim: self.dim })
    }

    async fn load(&self, node: &Node, rows: &Rows) -> Result<()> {
        let schema = Schema::new().vector(self.dim, self.metric).quantization(self.quantization);
        let patient = node.with_timeout(Duration::from_secs(3600));
        let collection = patient.create_collection(NAME, schema).await?;
        let batches = rows.floats.chunks(BATCH * rows.dim).zip((0_u64..).step_by(BATCH));
        let upserts = stream::iter(batches).map(|(floats, first)| {
            let numbered = floats.chunks(rows.dim).zip(first..);
            collection.upsert(numbered.map(|(vector, id)| Document::new(id).vector(vector)))
        });
        upserts.buffered(2).try_collect::<()>().await?;
        Ok(collection.wait_until_indexed().await?)
    }
}

/// One allocation, so that the system gets it back and it does not count as the node's heap.
struct Rows {
    floats: Vec<f32>,
    dim: usize,
}

async fn search(
    collection: &Collection,
    queries: impl Iterator<Item = &[f32]>,
    ef: Option<usize>,
) -> Result<Vec<Vec<u64>>> {
    let mut rankings = Vec::new();
    for vector in queries {
        let query = Query::new().vector(vector).with_payload(false);
        let hits = collection.search(ef.into_iter().fold(query, Query::ef)).await?;
        rankings.push(hits.iter().map(|hit| number(&hit.id)).collect::<Result<_>>()?);
    }
    Ok(rankings)
}
