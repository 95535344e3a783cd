//! The command line, and the commands that need the engine. `clewdb-cli` has those of a client.
//!
//! Results go to standard output, and logs and progress to standard error. The exit code is 0 for
//! success, 1 for a failure or a missing key, and 2 for a usage error.

mod allocator;
mod offline;
mod reload;
mod serve;
mod telemetry;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use clewdb_cli::output;
use clewdb_files::Stdout;
use clewdb_protocol::{Error, Result};

const USAGE_ERROR: u8 = 2;

/// ClewDB: ordered keys and searchable documents, on one node or a leaderless cluster
#[derive(Parser)]
#[command(name = "clewdb", version, max_term_width = 100)]
#[command(after_help = "Start with `clewdb demo`. Each command's --help has an example.")]
enum Command {
    /// Start three nodes, search them, kill an actor and a node, and check the answers
    #[command(after_help = "Example:\n  clewdb demo --keep")]
    Demo(clewdb_cli::Demo),
    /// Run a node
    #[command(after_help = "Examples:\n  clewdb serve --name a\n  clewdb serve --name b --data b \
        --listen 127.0.0.1:7434 --seed 127.0.0.1:7433 --cluster-key clewdb-data/cluster.key")]
    Serve(serve::Serve),

    #[command(flatten)]
    Client(Box<clewdb_cli::Command>),

    /// Make a new data directory from a backup
    #[command(after_help = "Example:\n  clewdb restore ./backup --data ./restored")]
    Restore(offline::Restore),
    /// Check every checksum of a stopped node or a backup, and name what is damaged
    #[command(after_help = "Example:\n  clewdb verify --data ./clewdb-data")]
    Verify(offline::Stopped),
    /// Keep what is readable of a stopped, damaged node, and report what is lost
    #[command(after_help = "Example:\n  clewdb salvage --data ./clewdb-data")]
    Salvage(offline::Stopped),

    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(clewdb completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the program.
pub fn main() -> ExitCode {
    let command = Command::parse();
    if let Command::Serve(serve) = &command
        && let Err(error) = serve.check()
    {
        return fail(&error, ExitCode::from(USAGE_ERROR));
    }
    if matches!(command, Command::Serve(_)) {
        allocator::tune();
    }
    let runtime = match tokio::runtime::Builder::new_multi_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(cause) => {
            return fail(&Error::unavailable(format!("cannot start: {cause}")), ExitCode::FAILURE);
        }
    };
    let outcome = runtime.block_on(command.run());
    // A thread may still be waiting on standard input.
    runtime.shutdown_background();
    outcome.map_or_else(|error| fail(&error, ExitCode::FAILURE), |()| ExitCode::SUCCESS)
}

fn fail(error: &Error, code: ExitCode) -> ExitCode {
    // With standard error gone too, the exit code is all that is left to tell.
    _ = writeln!(std::io::stderr(), "error: {}", output::printable(error.message()));
    code
}

impl Command {
    async fn run(self) -> Result<()> {
        match self {
            Self::Demo(demo) => demo.run().await,
            Self::Serve(serve) => serve.run().await,
            Self::Client(command) => {
                command.run(|data, json| Box::pin(offline::recover(data, json))).await
            }
            Self::Restore(restore) => restore.run(),
            Self::Verify(stopped) => stopped.verify(),
            Self::Salvage(stopped) => stopped.salvage(),
            Self::Completions { shell } => {
                let (mut script, mut out) = (Vec::new(), Stdout::new());
                clap_complete::generate(shell, &mut Self::command(), "clewdb", &mut script);
                out.bytes(&script)?;
                out.flush()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_a_description_and_an_example() {
        fn check(command: &clap::Command) {
            for command in command.get_subcommands() {
                let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
                assert!(help.starts_with("Example") && command.get_about().is_some(), "{command}");
                check(command);
            }
        }
        Command::command().debug_assert();
        check(&Command::command());
    }
}
