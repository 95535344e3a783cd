//! The files in `ops/` against the product: they name only settings and metrics that exist.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::processes::{Outcome, PATIENCE, Server, lone, program};

const SETTINGS: &str = include_str!("../../ops/clewdb.toml");
const ALERTS: &str = include_str!("../../ops/alerts.yml");
const DASHBOARD: &str = include_str!("../../ops/dashboard.json");
const RUNBOOK: &str = include_str!("../../ops/runbook.md");
const DEPLOYMENTS: [&str; 3] = [
    include_str!("../../ops/Dockerfile"),
    include_str!("../../ops/compose.yaml"),
    include_str!("../../ops/kubernetes.yaml"),
];

fn words<'a>(text: &'a str, prefix: &str) -> BTreeSet<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.len() > prefix.len() && word.starts_with(prefix)).collect()
}

/// The lines of the configuration file that set something, without their `#`.
fn commented_settings() -> impl Iterator<Item = &'static str> {
    let comments = SETTINGS.lines().filter_map(|line| line.strip_prefix('#'));
    comments.filter(|line| line.starts_with(char::is_alphabetic))
}

fn serve_help() -> String {
    Outcome::of(program().args(["serve", "--help"])).succeeds()
}

#[test]
fn the_configuration_file_lists_exactly_the_settings() {
    let variable = |line: &str| {
        format!("CLEWDB_{}", line.split_once(" = ").unwrap().0.to_uppercase().replace('-', "_"))
    };
    let listed: BTreeSet<_> = commented_settings().map(variable).collect();
    let help = serve_help();
    let mut real: BTreeSet<_> = words(&help, "CLEWDB_").into_iter().map(String::from).collect();
    real.remove("CLEWDB_CONFIG");
    let differing: Vec<_> = listed.symmetric_difference(&real).collect();
    assert!(differing.is_empty(), "ops/clewdb.toml and `serve` differ in {differing:?}");
}

#[test]
fn a_node_starts_with_the_values_of_the_configuration_file() {
    // These name other machines, or files that are not there.
    let foreign = ["advertise ", "seed ", "cluster-key ", "http-cert ", "http-key "];
    let lines = commented_settings().filter(|line| !foreign.iter().any(|f| line.starts_with(f)));
    let root = tempfile::tempdir().unwrap();
    let file = root.path().join("clewdb.toml");
    std::fs::write(&file, lines.collect::<Vec<_>>().join("\n")).unwrap();
    let server = Server::start(root.path(), "a", &["--config", file.to_str().unwrap()]);
    server.run(&["put", "key", "value"]).succeeds();
}

#[test]
fn deployments_set_only_real_variables() {
    let help = serve_help() + &Outcome::of(program().args(["get", "--help"])).succeeds();
    let real = words(&help, "CLEWDB_");
    for deployment in DEPLOYMENTS {
        let set = words(deployment, "CLEWDB_");
        assert!(!set.is_empty() && set.is_subset(&real), "{set:?}");
    }
}

#[test]
fn every_metric_of_an_alert_or_a_panel_is_in_a_scrape() {
    let (_root, server) = lone();
    server.run(&["collection", "create", "papers", "--dim", "2"]).succeeds();
    server.run(&["search", "papers", "--vector", "[1, 0]"]).succeeds();
    server.run(&["search", "absent", "words"]).fails(1, "absent");

    let mut stream = TcpStream::connect(&server.http).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /metrics HTTP/1.0\r\napi-key: {}\r\n\r\n", server.token).unwrap();
    let mut scrape = String::new();
    stream.read_to_string(&mut scrape).unwrap();
    let series = scrape.lines().filter_map(|line| line.split(['{', ' ']).next()).collect();

    for family in scrape.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        let help = format!("# HELP {family} ");
        assert!(scrape.contains(&help), "add {family} to node/src/metric_help.rs");
    }
    for file in [ALERTS, DASHBOARD, RUNBOOK] {
        let named = words(file, "clewdb_");
        let missing: Vec<_> = named.difference(&series).collect();
        assert!(!named.is_empty() && missing.is_empty(), "{missing:?} are not in\n{scrape}");
    }
}

#[test]
fn every_alert_leads_to_a_section_of_the_runbook() {
    let headings = RUNBOOK.lines().filter_map(|line| line.strip_prefix("## "));
    let anchors: Vec<_> = headings.map(|text| text.to_lowercase().replace(' ', "-")).collect();
    let links = ALERTS.lines().filter_map(|line| Some(line.split_once("runbook.md#")?.1));
    let sound = links.filter(|link| anchors.iter().any(|anchor| anchor == link));
    assert_eq!(sound.count(), ALERTS.matches("- alert:").count());
}
