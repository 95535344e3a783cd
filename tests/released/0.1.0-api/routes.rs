//! Each route in `routes.txt` is still served to its role, and still takes its parameters.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::processes::{PATIENCE, Server, lone};

fn ask(server: &Server, method: &str, path: &str, token: Option<&str>) -> (u16, String) {
    let mut stream = TcpStream::connect(&server.http).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let header = token.map(|token| format!("api-key: {token}\r\n")).unwrap_or_default();
    stream.write_all(format!("{method} {path} HTTP/1.0\r\n{header}\r\n").as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// A path with `x` for each placeholder, since their names are not part of the promise.
fn filled(path: &str) -> String {
    let parts = path.split('/').map(|part| if part.starts_with('{') { "x" } else { part });
    parts.collect::<Vec<_>>().join("/")
}

#[test]
fn every_route_is_served_to_its_role_with_its_parameters() {
    let (_root, server) = lone();
    let tokens = ["read", "write", "admin"]
        .map(|role| (role, server.run(&["token", "create", "--role", role]).succeeds()));
    let document = ask(&server, "GET", "/openapi.json", Some(&server.token)).1;
    let document: Value = serde_json::from_str(&document).unwrap();
    let described = document["paths"].as_object().unwrap();
    let is_served = |method: &str, path: &str, role: &str| {
        let token = tokens.iter().find(|(held, _)| *held == role).map(|(_, token)| token.trim());
        let (status, body) = ask(&server, method, path, token);
        let reply: Value = serde_json::from_str(&body).unwrap_or_default();
        let is_missing = status == 404 && body.contains("no such route");
        !([401, 403, 405].contains(&status) || is_missing || reply["kind"] == "unsupported")
    };
    assert!(!is_served("GET", "/nowhere", "admin") && !is_served("PATCH", "/kv/x", "admin"));
    assert!(!is_served("PUT", "/kv/x", "read") && !is_served("GET", "/kv/x", "open"));

    for route in include_str!("routes.txt").lines().filter(|line| !line.starts_with('#')) {
        let words: Vec<_> = route.split(' ').collect();
        let [method, path, role, parameters @ ..] = &words[..] else { panic!("{route}") };
        let path = filled(path);
        assert!(is_served(method, &path, role), "{route}");

        let found = described.iter().find(|(template, _)| filled(template) == path);
        let operation = &found.expect(route).1[method.to_lowercase()];
        assert!(operation.is_object(), "{route}");
        let taken = operation["parameters"].as_array().map_or(&[][..], Vec::as_slice);
        for name in parameters {
            assert!(taken.iter().any(|it| it["name"] == *name), "{name} of {route}");
        }
    }
}
