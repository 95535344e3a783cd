//! `actors`: one node's supervision tree.

use clap::{Args, Subcommand};
use clewdb_protocol::{Database, Result};
use serde_json::json;

use super::output::{self, printable};

#[derive(Args)]
pub(super) struct Actors {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Kill an actor. Its supervisor restarts it
    #[command(after_help = "Example:\n  clewdb actors kill storage/compactor")]
    Kill {
        /// A path that `actors` lists
        path: String,
        /// Make it panic instead
        #[arg(long)]
        panic: bool,
    },
}

impl Actors {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let Some(Command::Kill { path, panic }) = self.command else { return list(db, json).await };
        if panic {
            db.admin().panic_actor(&path).await?;
        } else {
            db.admin().kill_actor(&path).await?;
        }
        output::report(json, &json!({"killed": path}), format_args!("killed {}", printable(&path)))
    }
}

async fn list(db: &Database, json: bool) -> Result<()> {
    let actors = db.admin().actors().await?;
    if json {
        return actors.iter().try_for_each(|actor| output::line(output::to_json(actor)?));
    }
    let rows = actors.into_iter().map(|actor| {
        let note = actor.trouble.or(actor.last_failure).unwrap_or_default();
        let (restarts, queued) = (actor.restarts.to_string(), actor.queued.to_string());
        [actor.path, actor.state.to_string(), restarts, queued, note]
    });
    output::line(output::table(["PATH", "STATE", "RESTARTS", "QUEUED", "LAST TROUBLE"], rows))
}
