//! Keys with a time to live, which may be extended or taken over: there until their time, and gone after it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clewdb_actors::testing::history::Outcome;
use clewdb_protocol::{Condition, ErrorKind};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use super::User;
use crate::plan::up_to;
use crate::trace::ensure;
use crate::{branches, process};

/// The acknowledged writes.
#[derive(Default)]
pub struct Leases(Mutex<Vec<Lease>>);

#[derive(Clone, Debug)]
struct Lease {
    key: String,
    ttl: Duration,
    began: Duration,
    ended: Duration,
    clock_changes: u64,
}

impl User {
    pub(super) async fn use_leases(&self) {
        let lease = self.workload.leases.0.lock().choose(&mut rand::rng()).cloned();
        match lease.filter(|_| random_bool(0.6)) {
            Some(lease) => _ = self.check_lease(&lease).await,
            None => self.grant_lease().await,
        }
    }

    /// Reads every key, and says whether that succeeded.
    pub async fn check_all_leases(&self) -> bool {
        let leases = self.workload.leases.0.lock().clone();
        let checks = futures_util::future::join_all(leases.iter().map(|l| self.check_lease(l)));
        checks.await.into_iter().all(|answered| answered)
    }

    /// Other clients learn of a key only once its expiry is final and known.
    async fn grant_lease(&self) {
        let (key, changes) = (format!("lease/{}", self.workload.serial()), random_bool(0.35));
        let mut lease = self.new_lease(key, if changes { 600 } else { 6_000 });
        let outcome = self.db.put_with_ttl(&lease.key, "held", lease.ttl).await;
        if self.workload.note(format_args!("put {lease:?}"), outcome).is_none() {
            return;
        }
        lease.ended = process::now();
        let lease = if changes { self.change_lease(lease).await } else { Some(lease) };
        self.workload.leases.0.lock().extend(lease);
    }

    /// Near the time of its expiry, extends a lease or takes it if it has ended.
    async fn change_lease(&self, old: Lease) -> Option<Lease> {
        tokio::time::sleep(up_to(old.ttl * 3 / 2)).await;
        let (new, extends) = (self.new_lease(old.key.clone(), 6_000), random_bool(0.6));
        let outcome = if extends {
            self.db.set_ttl(&new.key, Some(new.ttl)).await
        } else {
            match self.db.put_with_ttl_if(&new.key, "taken", new.ttl, Condition::Absent).await {
                Err(error) if error.kind() == ErrorKind::Conflict => Ok(false),
                outcome => outcome.map(|_| true),
            }
        };
        let is_refused = Outcome::of(&outcome) == Outcome::Refused;
        let request = format_args!("{} {new:?}", if extends { "extend to" } else { "take as" });
        let Some(has_changed) = self.workload.note(request, outcome) else {
            return is_refused.then_some(old);
        };
        self.judge_lease(&old, has_changed == extends, new.began);
        if !has_changed {
            return Some(old);
        }
        branches::reach(if extends { "leases extended" } else { "leases taken after they ended" });
        Some(Lease { ended: process::now(), ..new })
    }

    fn new_lease(&self, key: String, longest_ms: u64) -> Lease {
        let (began, clock_changes) = (process::now(), self.workload.clock_changes.load(Relaxed));
        let ttl = Duration::from_millis(random_range(200..longest_ms));
        Lease { key, ttl, began, ended: began, clock_changes }
    }

    async fn check_lease(&self, lease: &Lease) -> bool {
        let (began, outcome) = (process::now(), self.db.get(&lease.key).await);
        let value = self.workload.note(format_args!("read {}", lease.key), outcome);
        value.map(|value| self.judge_lease(lease, value.is_some(), began)).is_some()
    }

    /// Judges what a request that `began` then, and has just ended, found of a key.
    fn judge_lease(&self, lease: &Lease, is_there: bool, began: Duration) {
        let clocks_kept = lease.clock_changes == self.workload.clock_changes.load(Relaxed);
        let margin = match self.workload.plan.is_lone() {
            // A lone node has only its own clock to go by, however wrong that is or has been.
            true if clocks_kept => Duration::from_millis(1),
            true => return,
            false => self.workload.skew(),
        };
        if is_there {
            ensure!(began <= lease.ended + lease.ttl + margin, "{lease:?} has outlived its time");
        } else {
            branches::reach("keys seen to expire");
            let early = process::now() + margin < lease.began + lease.ttl;
            ensure!(!early, "{lease:?} is gone before its time");
        }
    }
}
