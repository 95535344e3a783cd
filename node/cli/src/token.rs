//! `token`: issuing and revoking.

use std::time::Duration;

use clap::Subcommand;
use clewdb_protocol::admin::Role;
use clewdb_protocol::{Database, Result};
use serde_json::json;

use super::output::{self, printable};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print a new token, and on standard error the id that revokes it
    #[command(after_help = "Example:\n  clewdb token create --role read --expires 30d")]
    Create {
        /// read, write or admin
        #[arg(long)]
        role: Role,
        /// How long it lasts [default: until it is revoked]
        #[arg(long, value_parser = humantime::parse_duration)]
        expires: Option<Duration>,
    },
    /// Revoke a token on every node
    #[command(after_help = "Example:\n  clewdb token revoke 5f0c2a9e7b1d4c38")]
    Revoke { id: String },
}

impl Command {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        match self {
            Self::Create { role, expires } => {
                let issued = db.admin().create_token(role, expires).await?;
                if !json {
                    eprintln!("token id: {}", issued.id);
                }
                output::report(json, &issued, &issued.token)
            }
            Self::Revoke { id } => {
                db.admin().revoke_token(&id).await?;
                output::report(json, &json!({"revoked": id}), format!("revoked {}", printable(&id)))
            }
        }
    }
}
