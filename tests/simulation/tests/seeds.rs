//! The simulation's own promises, and a few fixed seeds. `.ci/run` runs more, and fresh ones.

use std::process::Command;

/// The lines that the simulation prints for its seeds.
fn verdicts(arguments: &[&str]) -> Vec<String> {
    let output = Command::new(env!("CARGO_BIN_EXE_simulation")).args(arguments).output();
    let output = output.expect("the simulation starts");
    let printed = String::from_utf8_lossy(&output.stdout);
    let verdicts =
        Vec::from_iter(printed.lines().filter(|it| it.starts_with("seed ")).map(String::from));
    assert!(output.status.success(), "{verdicts:#?}\n{}", output.stderr.escape_ascii());
    verdicts
}

#[test]
fn a_seed_gives_the_same_trace_twice_and_other_seeds_give_others() {
    let first = verdicts(&["--seed", "1", "--runs", "4"]);
    assert_eq!(first, verdicts(&["--seed", "1", "--runs", "4"]));
    let traces = first.iter().filter_map(|verdict| verdict.split_whitespace().nth(3));
    assert_eq!(std::collections::BTreeSet::from_iter(traces).len(), 4);
}

#[test]
fn printing_the_trace_does_not_change_the_run() {
    assert_eq!(verdicts(&["--seed", "5"]), verdicts(&["--seed", "5", "--trace"]));
}
