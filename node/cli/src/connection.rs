//! The flags that every client command takes, and the connection that they describe.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clewdb_protocol::trust::ADMIN_TOKEN_FILE;
use clewdb_protocol::{Client, Consistency, Database, Durability, Error, Result};

/// Where `serve` listens and client commands connect, unless told otherwise.
pub const DEFAULT_ADDR: &str = "127.0.0.1:7433";
/// Where `serve` keeps its data and client commands find a token, unless told otherwise.
pub const DEFAULT_DATA: &str = "./clewdb-data";

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// A node's address, or several separated by commas
    #[arg(long, global = true, env = "CLEWDB_ADDR", default_value = DEFAULT_ADDR, value_delimiter = ',')]
    addr: Vec<String>,
    /// The access token [default: admin.token in the default data directory]
    #[arg(long, global = true, env = "CLEWDB_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// How many replicas must answer: one, quorum or all [default: the node's R or W]
    #[arg(long, global = true)]
    consistency: Option<Consistency>,
    /// When a write is acknowledged: synced (on disk) or buffered (handed to the system)
    #[arg(long, global = true, default_value_t)]
    durability: Durability,
    /// How long each request may take
    #[arg(long, global = true, default_value = "30s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
}

impl Connection {
    /// Connects, runs `command`, and tells the node that the session is over.
    pub(super) async fn run(
        &self,
        command: impl AsyncFnOnce(&Database, bool) -> Result<()>,
    ) -> Result<()> {
        let token = self.token.clone().map_or_else(saved_token, Ok)?;
        let client = Client::connect(self.addr.clone(), token.trim()).await?;
        let mut database = client.with_durability(self.durability).with_timeout(self.timeout);
        if let Some(consistency) = self.consistency {
            database = database.with_consistency(consistency);
        }
        let outcome = command(&database, self.json).await;
        client.close().await;
        outcome
    }
}

fn saved_token() -> Result<String> {
    let data = std::env::var_os("CLEWDB_DATA").map_or_else(|| DEFAULT_DATA.into(), PathBuf::from);
    let file = data.join(ADMIN_TOKEN_FILE);
    std::fs::read_to_string(&file).map_err(|cause| {
        Error::unauthorized(format!(
            "no token: pass --token or set CLEWDB_TOKEN (cannot read {}: {cause})",
            file.display()
        ))
    })
}
