//! `cluster`: membership, repair, scrubs and keys.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use clewdb_protocol::admin::{
    Admin, ClusterStatus, NodeStatus, ReplicaStatus, RingChange, ScrubReport,
};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, ErrorKind, Result};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::json;

use super::Recover;
use super::connection::Connection;
use super::output::{self, printable};

const BAR_STEPS: u64 = 1000;
const REDRAW: Duration = Duration::from_millis(100);

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the nodes and the ring
    #[command(after_help = "Example:\n  clewdb cluster status")]
    Status,
    /// Give a new node its share of the data
    #[command(after_help = "Example:\n  clewdb cluster join b --activate")]
    Join {
        name: String,
        /// Wait for the data to arrive, then make the node a full owner
        #[arg(long)]
        activate: bool,
    },
    /// Wait for a joining node's data to arrive, then make it a full owner
    #[command(after_help = "Example:\n  clewdb cluster activate b")]
    Activate { name: String },
    /// Hand a node's share to the others, and take it out of the ring
    #[command(after_help = "Example:\n  clewdb cluster remove b")]
    Remove {
        name: String,
        /// The node is gone for good: rebuild its share from the other replicas
        #[arg(long)]
        force: bool,
    },
    /// Make all replicas agree now
    #[command(after_help = "Example:\n  clewdb cluster repair")]
    Repair,
    /// Read every table of every node now, and mend what is damaged
    #[command(after_help = "Example:\n  clewdb cluster scrub")]
    Scrub,
    /// Bring in a new cluster key, and print an admin token that it signed
    #[command(after_help = "Example:\n  clewdb cluster rotate-key")]
    RotateKey {
        /// Finish a rotation: stop trusting the older keys and their tokens
        #[arg(long)]
        retire: bool,
    },
    /// Found a new cluster from a stopped survivor, when a majority is gone for good
    #[command(after_help = "Example:\n  clewdb cluster recover --data ./clewdb-data")]
    Recover {
        /// The survivor's data directory
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
}

impl Command {
    pub(super) async fn run(self, connection: &Connection, recover: Recover) -> Result<()> {
        match self {
            Self::Recover { data } => recover(&data, connection.json).await,
            online => connection.run(async |db, json| online.send(&db.admin(), json).await).await,
        }
    }

    async fn send(self, admin: &Admin, json: bool) -> Result<()> {
        let moved = |name: &str, ring: &str, news: &str| {
            let text = format_args!("{} {news}", printable(name));
            output::report(json, &json!({"name": name, "ring": ring}), text)
        };
        match self {
            Self::Status => {
                let status = admin.status().await?;
                output::report(json, &status, describe(&status))
            }
            Self::Join { name, activate: false } => {
                admin.join(&name).await?;
                moved(&name, "joining", "is joining; finish with `cluster activate`")
            }
            Self::Join { name, activate: true } => {
                admin.join(&name).await?;
                admin.activate(&name, progress_bar()).await?;
                moved(&name, "active", "is active")
            }
            Self::Activate { name } => {
                admin.activate(&name, progress_bar()).await?;
                moved(&name, "active", "is active")
            }
            Self::Remove { name, force } => {
                if force {
                    admin.force_remove(&name, progress_bar()).await?;
                } else {
                    admin.remove(&name, progress_bar()).await?;
                }
                moved(&name, "none", "has left the ring")
            }
            Self::Repair => repair(admin, json).await,
            Self::Scrub => scrub(admin, json).await,
            Self::RotateKey { retire: false } => {
                let issued = admin.rotate_key().await?;
                eprintln!("Give clients new tokens, then run `cluster rotate-key --retire`.");
                output::report(json, &issued, &issued.token)
            }
            Self::RotateKey { retire: true } => {
                admin.retire_keys().await?;
                output::report(json, &json!({"retired": true}), "the older keys are retired")
            }
            Self::Recover { .. } => unreachable!("recovery needs no connection"),
        }
    }
}

async fn repair(admin: &Admin, json: bool) -> Result<()> {
    let report = with_spinner("comparing replicas", admin.repair()).await?;
    let (records, bytes) = (report.records_repaired, HumanBytes(report.bytes_transferred));
    output::report(json, &report, format_args!("repaired {records} records; transferred {bytes}"))
}

async fn scrub(admin: &Admin, json: bool) -> Result<()> {
    let report = with_spinner("reading every table", admin.scrub()).await?;
    output::report(json, &report, describe_scrub(&report))?;
    let left = report.nodes.iter().find_map(|node| Some((&node.name, node.unmended.first()?)));
    left.map_or(Ok(()), |(name, file)| {
        let remedy = "start the nodes that have the other copies, or if there are none, stop this \
                      one and restore a backup or run `salvage`";
        Err(Error::new(ErrorKind::Corruption, format!("node {name:?}: {}; {remedy}", file.problem)))
    })
}

fn describe_scrub(report: &ScrubReport) -> String {
    let mut text = String::new();
    for node in &report.nodes {
        for (verdict, files) in [("mended", &node.mended), ("NOT MENDED", &node.unmended)] {
            let line = |problem| printable(format!("{}: {verdict}: {problem}", node.name)) + "\n";
            text.extend(files.iter().map(|file| line(&file.problem)));
        }
    }
    let ScrubReport { damage_found, damage_unmended, .. } = report;
    let (size, nodes) = (HumanBytes(report.bytes_read), report.nodes.len());
    format!(
        "{text}read {size} on {nodes} nodes; {damage_found} damaged files, {damage_unmended} unmended"
    )
}

async fn with_spinner<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(REDRAW);
    let outcome = work.await;
    spinner.finish_and_clear();
    outcome
}

/// Draws a ring change on standard error. The bar goes away with the closure.
fn progress_bar() -> impl FnMut(&RingChange) {
    let style = ProgressStyle::with_template("moving data {wide_bar} {percent}% ({elapsed})");
    let bar = ProgressBar::new(BAR_STEPS).with_style(style.expect("the template is valid"));
    move |change| bar.set_position((change.progress * BAR_STEPS as f64) as u64)
}

fn describe(status: &ClusterStatus) -> String {
    let age = |at: u64| format!("{}s ago", UnixMillis::now().since(UnixMillis(at)).as_secs());
    let rows = status.nodes.iter().map(|node| {
        [
            node.name.clone(),
            node.addr.clone(),
            node.version.clone().unwrap_or_else(|| "-".to_owned()),
            node.liveness.to_string(),
            node.ring.to_string(),
            format!("{:.1}%", node.share * 100.0),
            node.replica.pending_hints.to_string(),
            node.replica.last_repair_ms.map_or_else(|| "-".to_owned(), age),
            node.replica.last_scrub_ms.map_or_else(|| "-".to_owned(), age),
        ]
    });
    let heading = [
        "NAME",
        "ADDRESS",
        "VERSION",
        "LIVENESS",
        "RING",
        "SHARE",
        "HINTS",
        "LAST REPAIR",
        "LAST SCRUB",
    ];
    let ClusterStatus { cluster, epoch, replicas, feature_level, .. } = status;
    let table = output::table(heading, rows);
    let change = status.change.as_ref().map(|change| {
        format!("\nmoving data for {}: {:.0}%", printable(&change.node), change.progress * 100.0)
    });
    let change = change.unwrap_or_default();
    let damaged = status.nodes.iter().filter(|node| node.replica.damaged_files_found > 0);
    let damage = damaged.map(|node| {
        let (name, files) = (printable(&node.name), node.replica.damaged_files_found);
        let mending = if node.replica.damaged_partitions > 0 { ", and is mending" } else { "" };
        format!("\n{name} has found {files} damaged files since it started{mending}")
    });
    let damage: String = damage.collect();
    let title = format!("cluster {cluster}, epoch {epoch}, {replicas} replicas");
    let set_aside: String = status.nodes.iter().filter_map(describe_set_aside).collect();
    format!("{title}, feature level {feature_level}\n{table}{change}{damage}{set_aside}")
}

/// A line for a node whose indexes do without something.
fn describe_set_aside(node: &NodeStatus) -> Option<String> {
    let ReplicaStatus { documents_set_aside, indexes_set_aside, .. } = node.replica;
    let counted = |count: u64, one: &str, many: &str| match count {
        0 => None,
        1 => Some(format!("1 {one}")),
        _ => Some(format!("{count} {many}")),
    };
    let documents = counted(documents_set_aside, "document", "documents");
    let indexes = counted(indexes_set_aside, "index", "indexes");
    let what = Vec::from_iter(documents.into_iter().chain(indexes)).join(" and ");
    let name = printable(&node.name);
    (!what.is_empty()).then(|| format!("\n{name} has set aside {what}; its log says why"))
}
