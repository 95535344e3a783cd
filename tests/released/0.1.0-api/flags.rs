//! Each command, flag, listed value and variable of 0.1.0's command line is still accepted.
//!
//! The commands are given no real token and no files, so they fail with code 1 before they do anything.
//! A usage error has code 2. In a word, `|` separates values, each of which is tried.

use crate::processes::{Outcome, program};

const CONNECTION: &str = "--addr=127.0.0.1:0,127.0.0.1:0 --token=none --consistency=one|quorum|all \
    --durability=synced|buffered --timeout=5s --json";
const SCHEMA: &str = "--dim=2 --metric=cosine|l2|dot --text=a --text=b --language=none|english \
    --quantization=none|sq8|pq";
const READING: &str = "--skip-bad-rows --format=json|jsonl|ndjson|csv|tsv|parquet|npy|fvecs \
    --encoding=gbk --delimiter=; --no-quotes --keep-names";

/// Each also takes the flags of the connection.
const CLIENT_COMMANDS: &[&[&str]] = &[
    &["put k v|-1 --ttl=30d"],
    &["put k --file=f"],
    &["get k"],
    &["delete k"],
    &["scan --prefix=p --from=a --to=b --limit=1 --reverse"],
    &["import-keys f --header-line=2|--columns=a,b", READING],
    &["export-keys --prefix=p"],
    &["collection create c", SCHEMA],
    &["collection list"],
    &["collection show c"],
    &["collection index c f --kind=keyword|integer|float|bool|datetime|uuid|text"],
    &["collection delete c --filter={}"],
    &["collection drop c"],
    &["import c f --vectors=v --id-offset=1 --vector-name=n --header-line=2", SCHEMA, READING],
    &["import c f --id-field=i --vector-field=v --decimal=point|comma --columns=a,b"],
    &["import c f --no-vector --string-field=a --string-field=b"],
    &["export c"],
    &["search c words --vector=[1,0] --filter={} -k 5 --ef=9 --exact --vector-name=n"],
    &["search c --queries=q --query-vectors=v --text-index=t --format=plain|json|trec"],
    &["cluster status"],
    &["cluster join n --activate"],
    &["cluster activate n"],
    &["cluster remove n --force"],
    &["cluster repair"],
    &["cluster rotate-key --retire"],
    &["cluster recover --data=d"],
    &["actors"],
    &["actors kill p --panic"],
    &["token create --role=read|write|admin --expires=30d"],
    &["token revoke i"],
    &["storage status|compact"],
    &[
        "bench --workload=a|b|c|e|f|write --distribution=zipfian|uniform --records=10",
        "--value-size=100 --concurrency=2 --rate=10 --duration=1s",
    ],
    &["bench --clean"],
    &["backup d"],
];
const OFFLINE_COMMANDS: [&str; 2] = ["restore b --data=d --json", "verify|salvage --data=d --json"];
/// No directory can be made under `/dev/null`, so the node stops before it opens a socket.
const SERVE: &str = "--data=/dev/null/d --listen=127.0.0.1:0 --advertise=127.0.0.1:1 \
    --http=off|127.0.0.1:0 --name=n --seed=127.0.0.1:2,127.0.0.1:3 --seed=127.0.0.1:4 \
    --cluster-key=k --replicas=3 --read-quorum=2 --write-quorum=2 --memory=1GiB \
    --compression=true|false|on|off|1|0 --snapshot-idle=1m --index-threads=1 --index-backlog=9 \
    --index-save-interval=1m --text-cache=8MiB --seed-timeout=9s --probe-interval=500ms \
    --suspicion-timeout=4s --hints --hint-space=1MiB --repair --repair-interval=9s \
    --tombstone-grace=1h --transfer-rate=1MiB --max-connections=9 --in-flight-bytes=8MiB \
    --http-cert=c --http-key=k --http-behind-proxy --http-connections=9 --config=/dev/null \
    --log=error|warn|info|debug|warn,clewdb_actors::cluster=debug --log-format=text|json";

/// Runs `line` until each of its values has been tried.
fn outcomes(line: &str) -> Vec<(Vec<String>, Outcome)> {
    let choices = |word: &str| -> Vec<String> {
        match word.split_once('=').filter(|_| !word.contains("|--")) {
            Some((flag, values)) => values.split('|').map(|it| format!("{flag}={it}")).collect(),
            None => word.split('|').map(str::to_owned).collect(),
        }
    };
    let words: Vec<_> = line.split_whitespace().map(choices).collect();
    let empty = tempfile::tempdir().unwrap();
    let run = |turn: usize| {
        let arguments: Vec<_> = words.iter().map(|it| it[turn % it.len()].clone()).collect();
        let outcome = Outcome::of(program().args(&arguments).current_dir(&empty));
        (arguments, outcome)
    };
    (0..words.iter().map(Vec::len).max().unwrap()).map(run).collect()
}

fn exits_with(code: i32, line: &str) {
    for (arguments, outcome) in outcomes(line) {
        assert_eq!(outcome.code, Some(code), "{arguments:?}: {}", outcome.stderr);
    }
}

#[test]
fn every_command_takes_its_flags() {
    for parts in CLIENT_COMMANDS {
        exits_with(1, &format!("{} {CONNECTION}", parts.join(" ")));
    }
    OFFLINE_COMMANDS.iter().for_each(|line| exits_with(1, line));
    exits_with(1, &format!("serve {SERVE}"));
    exits_with(0, "completions bash|elvish|fish|powershell|zsh");
    exits_with(0, "demo --keep --help");
    exits_with(0, "--version|-V|--help|-h|help");

    exits_with(2, "get k --token=none --unheard-of|--consistency=some");
    exits_with(2, &format!("serve {SERVE} --memory=much"));
    exits_with(2, "demo --unheard-of --help");
}

#[test]
fn every_variable_is_still_read() {
    let variable = |flag: &str| {
        let name = flag.trim_start_matches('-').split('=').next().unwrap();
        format!("CLEWDB_{}", name.to_uppercase().replace('-', "_"))
    };
    for (command, flags) in [("serve", SERVE), ("get", "--addr --token"), ("verify", "--data")] {
        let help = Outcome::of(program().args([command, "--help"])).succeeds();
        let words: Vec<_> = help.split(|it: char| it != '_' && !it.is_ascii_uppercase()).collect();
        for name in flags.split_whitespace().map(variable) {
            assert!(words.contains(&&*name), "{name} in {help}");
        }
    }
}
