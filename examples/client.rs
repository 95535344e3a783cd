//! A client of a running node. It needs only the `clewdb-protocol` crate.
//!
//! Start `clewdb serve`, then run:
//! `CLEWDB_TOKEN=$(cat clewdb-data/admin.token) cargo run --example client`

use std::env;
use std::time::Duration;

use clewdb_protocol::{Client, Consistency, Range};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let addrs = env::var("CLEWDB_ADDR").unwrap_or_else(|_| "127.0.0.1:7433".to_owned());
    let token = env::var("CLEWDB_TOKEN").map_err(|_| "set CLEWDB_TOKEN to a token")?;
    let db = Client::connect(addrs.split(',').collect::<Vec<_>>(), &token).await?;

    db.put_many([("city:lima", "Peru"), ("city:oslo", "Norway")]).await?;
    db.put_with_ttl("visit:oslo", "today", Duration::from_secs(60)).await?;
    println!("{:?}", db.with_consistency(Consistency::One).get("city:oslo").await?);

    for city in db.scan(Range::prefix("city:")).reverse().into_vec().await? {
        println!("{:?} = {:?}", city.key, city.value);
    }
    Ok(())
}
