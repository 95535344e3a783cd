//! Cuts and heals the links between three nodes under load.

use std::time::Duration;

use clewdb::ErrorKind;
use rand::rngs::SmallRng;

use crate::audit::{SKEW, audit};
use crate::fleet::{Fleet, name};
use crate::host::Launch;
use crate::load::Load;
use crate::network::{Impairment, Network};
use crate::{Outcome, ensure};

pub async fn run(random: &mut SmallRng) -> Outcome {
    let fleet = Fleet::form(3, Launch::Embedded, Network::relay()).await?;
    let load = Load::start(&fleet, "partition", random).await?;
    load.until_served(20).await?;
    let epoch = async || Outcome::<_>::Ok(fleet.direct(0).await?.admin().status().await?.epoch);
    let (first_epoch, order) = (epoch().await?, fleet.shuffled(random));
    let (a, b, c) = (order[0], order[1], order[2]);

    println!("{} is cut off from the other two, while clients write and read.", name(a));
    fleet.network.impair(Impairment::partition(&[a], &[b, c])).await?;
    let (served, dead) = tokio::try_join!(load.until_served(2), fleet.until_dead(a, b))?;
    println!("  It is declared dead after {dead:.1?}. Every client is served after {served:.1?}.");
    fleet.until_dead(b, a).await?;
    fleet.until_dead(c, a).await?;
    let alone = fleet.direct(a).await?.with_timeout(Duration::from_secs(3));
    let refusal = alone.put("minority", "").await.err().ok_or("a minority acknowledged a write")?;
    ensure(refusal.kind() == ErrorKind::Unavailable, || format!("it said {refusal:?}"))?;
    println!("  It refuses to write: {refusal}");
    heal(&fleet, &load).await?;

    println!("{} and {} cannot reach each other, but both reach {}.", name(b), name(c), name(a));
    fleet.network.impair(Impairment::partition(&[b], &[c])).await?;
    heal(&fleet, &load).await?;

    println!("{} hears the others, but they do not hear it.", name(c));
    fleet.network.impair(Impairment::one_way(c, &[a, b])).await?;
    fleet.until_dead(c, a).await?;
    heal(&fleet, &load).await?;

    println!("A tenth of all packets between nodes are lost.");
    fleet.network.impair(Impairment::loss(0.1)).await?;
    heal(&fleet, &load).await?;

    println!("The audit:");
    ensure(epoch().await? == first_epoch, || "the partitions changed the cluster map".into())?;
    ensure(alone.get("minority").await?.is_none(), || "a refused write was applied".into())?;
    audit(&fleet, load, SKEW).await
}

/// Lets the clients work under the fault for a while, and then ends it.
async fn heal(fleet: &Fleet, load: &Load) -> Outcome {
    load.until_served(20).await?;
    let (dropped, whole) = (fleet.network.heal().await?, fleet.until_whole().await?);
    println!("  Healed, with {dropped} packets dropped. The ring is whole after {whole:.1?}.");
    Ok(())
}
