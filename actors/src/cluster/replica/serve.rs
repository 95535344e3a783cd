//! Hands each of a coordinator's requests to the code that answers it.
//!
//! A plain request at a majority waits for the intents on its keys before it touches storage, so that
//! it sees every acknowledged commit. It waits again before it answers, so that nobody learns of a
//! write which has slipped past an undecided commit.

use bytes::Bytes;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Durability, Error, Result};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::message::{Route, Step};
use super::{Answer, Listing, Origin, Receipt, Refusal, Replica, Request, Response, Scan, Want};
use crate::cluster::intents::Found;
use crate::storage::{Keyspace, Record};

impl Replica {
    /// Answers a coordinator, whether it is on this node or on `from`.
    pub(in crate::cluster) async fn serve(
        &self,
        from: NodeId,
        route: Route,
        request: Request,
        deadline: Instant,
    ) -> Result<Response> {
        self.prepare_for(route.epoch, from, deadline).await?;
        // A removed node hears why, rather than being told to catch up.
        self.0.membership.check_peer(from)?;
        let outcome = match request {
            Request::Write { origin, keyspace, records, durability } => {
                let writing =
                    self.serve_write(route, (origin, keyspace), records, durability, deadline);
                writing.await.map(Response::Written)
            }
            Request::Read { keyspace, keys } => {
                self.serve_read(route, keyspace, keys, deadline).await.map(Response::Found)
            }
            Request::Scan(scan) => {
                Box::pin(self.serve_scan(route, &scan, deadline)).await.map(Response::Listed)
            }
            Request::Step(step) => Box::pin(self.serve_step(route, *step, deadline)).await,
        };
        match outcome {
            Ok(response) => Ok(response),
            Err(Refusal::Stale(epoch)) => Ok(Response::Stale(epoch)),
            Err(Refusal::Failed(error)) => Err(error),
        }
    }

    async fn serve_write(
        &self,
        route: Route,
        (origin, keyspace): (Origin, Keyspace),
        records: Vec<(Bytes, Record)>,
        durability: Durability,
        deadline: Instant,
    ) -> Result<Receipt, Refusal> {
        let waited_on = records.iter().filter(|_| route.is_majority && origin != Origin::Hint);
        let keys: SmallVec<[Bytes; 1]> = waited_on.map(|(key, _)| key.clone()).collect();
        self.wait_on_keys(keyspace, &keys, deadline).await?;
        let receipt =
            self.apply(route.epoch, origin, keyspace, records, durability, deadline).await?;
        let waited = self.wait_on_keys(keyspace, &keys, deadline).await;
        Ok(waited.map(|()| receipt).map_err(|cause| Error::outcome_unknown(cause.message()))?)
    }

    async fn serve_read(
        &self,
        route: Route,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
        deadline: Instant,
    ) -> Result<Vec<Answer>, Refusal> {
        let intents = &self.0.intents;
        let on_keys = || match route.is_majority {
            true => intents.on_keys(keyspace, keys.iter().map(|(key, _)| key)),
            false => Found::new(),
        };
        intents.wait_for(on_keys(), deadline).await?;
        let view = self.view(route.epoch)?;
        let later = on_keys();
        let answers = self.look_up(view, keyspace, keys).await?;
        intents.wait_for(later, deadline).await?;
        Ok(answers)
    }

    #[inline]
    fn wait_on_keys(
        &self,
        keyspace: Keyspace,
        keys: &[Bytes],
        deadline: Instant,
    ) -> impl Future<Output = Result<()>> {
        self.0.intents.wait_for(self.0.intents.on_keys(keyspace, keys.iter()), deadline)
    }

    /// Which keys a page spans is known only once it is listed, so it may be listed again.
    async fn serve_scan(
        &self,
        route: Route,
        scan: &Scan,
        deadline: Instant,
    ) -> Result<Listing, Refusal> {
        let (intents, list) = (&self.0.intents, || self.list(route.epoch, scan));
        if !route.is_majority {
            return list();
        }
        let mut earlier = intents.in_range(scan.keyspace, &scan.range);
        loop {
            let listing = list()?;
            let span = listing.span(scan);
            let (within, beyond): (Found, Found) =
                earlier.into_iter().partition(|it| it.touches_range(scan.keyspace, &span));
            if within.is_empty() {
                intents.wait_for(intents.in_range(scan.keyspace, &span), deadline).await?;
                return Ok(listing);
            }
            earlier = beyond;
            intents.wait_for(within, deadline).await?;
        }
    }

    async fn serve_step(
        &self,
        route: Route,
        step: Step,
        deadline: Instant,
    ) -> Result<Response, Refusal> {
        let (epoch, done) = (route.epoch, |()| Response::Done);
        Ok(match step {
            Step::Prepare(prepare) => {
                Response::Prepared(self.prepare(epoch, prepare, deadline).await?)
            }
            Step::Ballot { commit, home, ballot, decree } => {
                Response::Voted(self.vote(epoch, (commit, home), (ballot, decree), deadline).await?)
            }
            Step::Finish { attempt, fate, durability } => match self.0.intents.get(attempt) {
                Some(intent) => done(self.settle(&intent, fate, durability, deadline).await?),
                None => Response::Done,
            },
            Step::ReleaseOutcomes(time) => {
                self.release_outcomes(time, deadline).await?;
                // A node that the asker does not know of may have joined, and would need asking too.
                self.map_for(epoch).map(|_| Response::Done)?
            }
            Step::BeginCut(cut) => Response::Time(self.begin_cut(epoch, cut)?),
            Step::MakeCut(cut, time) => done(self.make_cut(epoch, cut, time, deadline).await?),
            Step::ReadAt { cut, keyspace, keys } => {
                Response::Found(self.look_up_at(cut, keyspace, keys, deadline).await?)
            }
            Step::ScanAt(cut, scan) => Response::Listed(self.list_at(cut, &scan, deadline).await?),
            Step::Vouch { cut, keyspace, keys } => done(self.vouch_for(cut, keyspace, &keys)?),
            Step::LeaseCuts { renewed, released } => {
                self.lease_cuts(&renewed, &released);
                Response::Done
            }
        })
    }
}
