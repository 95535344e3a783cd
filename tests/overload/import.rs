//! Gossip while the machine is full of work.

use std::time::Instant;

use crate::processes::Server;
use crate::rig::Rig;

const ROWS: usize = if cfg!(debug_assertions) { 2_500 } else { 50_000 };
const DIMENSIONS: u32 = 128;
/// Linux counts processor time in hundredths of a second.
const TICKS_PER_SECOND: f64 = 100.0;

/// In seconds, in user mode and in the kernel.
fn processor_time(node: &Server) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", node.pid().as_raw_nonzero()));
    let ticks = |field: &str| field.parse::<f64>().unwrap();
    stat.unwrap().split(' ').skip(13).take(2).map(ticks).sum::<f64>() / TICKS_PER_SECOND
}

#[tokio::test]
async fn no_live_node_is_declared_dead_during_an_import_that_fills_the_cores() {
    let mut rig = Rig::start(3, &[]).await;
    let row = |_| {
        let numbers = (0..DIMENSIONS).flat_map(|_| rand::random::<f32>().to_le_bytes());
        DIMENSIONS.to_le_bytes().into_iter().chain(numbers)
    };
    let file = rig.root.path().join("vectors.fvecs");
    std::fs::write(&file, Vec::from_iter((0..ROWS).flat_map(row))).unwrap();

    let used = || rig.nodes.iter().map(processor_time).sum::<f64>();
    let (before, started) = (used(), Instant::now());
    rig.nodes[0].run(&["import", "c", file.to_str().unwrap()]).succeeds();
    let (took, suspicions) = (started.elapsed(), rig.verdicts("suspect").await);
    let cores = (used() - before) / took.as_secs_f64();
    println!("the import kept {cores:.2} cores busy for {took:.1?}, with {suspicions} suspicions");
    assert_eq!(rig.verdicts("dead").await, 0);
    assert_eq!(
        rig.nodes[1].run(&["collection", "show", "c", "--json"]).json()[0]["documents"],
        ROWS
    );

    // The same measure does see a node that has really died.
    rig.nodes.pop();
    while rig.verdicts("dead").await == 0 {
        assert!(started.elapsed() < took + crate::processes::PATIENCE, "nobody noticed");
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}
