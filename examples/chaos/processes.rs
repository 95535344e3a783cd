//! How a scenario of real processes finds its program, and what it puts between the nodes.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::Outcome;
use crate::fleet::Fleet;
use crate::host::Launch;
use crate::namespaces::Namespaces;
use crate::network::Network;

#[derive(Args)]
pub struct Processes {
    /// The program to run [default: the `node` that was built with this example]
    #[arg(long)]
    node: Option<PathBuf>,
    /// What lies between the nodes [default: namespaces, where this machine and user allow them]
    #[arg(long)]
    network: Option<Wiring>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Wiring {
    /// A network namespace for each node, and nftables. It needs root
    Namespaces,
    /// A UDP relay on loopback
    Relay,
}

impl Processes {
    /// This comes before all else, because namespaces start the program afresh.
    pub async fn choose_network(&mut self) -> Outcome {
        if self.network == Some(Wiring::Relay) {
            return Ok(());
        }
        match Namespaces::check_allowed().await {
            Ok(()) => {
                self.network = Some(Wiring::Namespaces);
                Namespaces::isolate_this_program().await
            }
            Err(obstacle) if self.network.is_none() => {
                println!("A relay stands in for network namespaces: {obstacle}.");
                Ok(())
            }
            Err(obstacle) => Err(obstacle),
        }
    }

    /// A ring of `size` processes.
    pub async fn form(self, size: usize) -> Outcome<Fleet> {
        let program = self.node.map_or_else(built_node, Ok)?;
        let network = if self.network == Some(Wiring::Namespaces) {
            println!(
                "Each node has a network namespace of its own, and nftables drops the packets."
            );
            Network::Namespaces(Namespaces::new().await?)
        } else {
            Network::relay()
        };
        let launch = Launch::Process { program, environment: Vec::new() };
        Fleet::form(size, launch, network).await
    }
}

fn built_node() -> Outcome<PathBuf> {
    let example = std::env::current_exe()?;
    let node = example.ancestors().nth(2).map(|target| target.join("node"));
    let missing = "there is no node to run; build it with `cargo build --release`, or give --node";
    Ok(node.filter(|node| node.exists()).ok_or(missing)?)
}
