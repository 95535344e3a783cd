//! An HTTP client with no checks and no restraint, which makes one request on each connection.

use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::processes::{PATIENCE, Server};

pub const OVERLOADED: u16 = 429;

/// Sends the head of a request, such as `GET /kv/a`, whose body has `length` bytes.
pub async fn open(server: &Server, request: &str, length: usize) -> TcpStream {
    let mut stream = TcpStream::connect(&server.http).await.unwrap();
    let (token, json) = (&server.token, "content-type: application/json");
    let head = format!(
        "{request} HTTP/1.1\r\nhost: a\r\nconnection: close\r\napi-key: {token}\r\n{json}\r\n\
         content-length: {length}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

/// Reads no more of a reply than its status.
pub async fn status(stream: &mut TcpStream) -> u16 {
    let mut start = [0; "HTTP/1.1 200".len()];
    timeout(PATIENCE, stream.read_exact(&mut start)).await.unwrap().unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

/// The status of the reply, and the rest of it. Like most clients, it sends the whole body first.
pub async fn call(server: &Server, request: &str, body: &[u8]) -> (u16, String) {
    let mut stream = open(server, request, body.len()).await;
    timeout(PATIENCE, stream.write_all(body)).await.unwrap().unwrap();
    let (status, mut rest) = (status(&mut stream).await, String::new());
    timeout(PATIENCE, stream.read_to_string(&mut rest)).await.unwrap().unwrap();
    (status, rest)
}

/// A reply, and how long it took to begin once the request had been sent.
pub struct Timed {
    pub status: u16,
    pub took: Duration,
    pub reply: String,
}

/// Like [`call`], but it stops sending once the reply begins, as curl does.
pub async fn timed(server: &Server, request: &str, body: &[u8]) -> Timed {
    let (mut reader, mut writer) = open(server, request, body.len()).await.into_split();
    let mut sent = Instant::now();
    let send = async {
        for chunk in body.chunks(1 << 20) {
            if writer.write_all(chunk).await.is_err() {
                break;
            }
            sent = Instant::now();
        }
        std::future::pending().await
    };
    let mut start = [0; "HTTP/1.1 200".len()];
    let begun = tokio::select! {
        begun = timeout(2 * PATIENCE, reader.read_exact(&mut start)) => begun,
        never = send => never,
    };
    let (took, mut reply) = (sent.elapsed(), String::new());
    begun
        .unwrap()
        .unwrap_or_else(|cause| panic!("{} has not answered {request}: {cause}", server.name));
    timeout(PATIENCE, reader.read_to_string(&mut reply)).await.unwrap().unwrap();
    Timed { status: str::from_utf8(&start[9..]).unwrap().parse().unwrap(), took, reply }
}
