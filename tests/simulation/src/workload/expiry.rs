//! Keys with a time to live, each written once: there until their time, and gone after it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use super::User;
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

    async fn grant_lease(&self) {
        let key = format!("lease/{}", self.workload.serial());
        let ttl = Duration::from_millis(random_range(200..6_000));
        let (began, clock_changes) = (process::now(), self.workload.clock_changes.load(Relaxed));
        let outcome = self.db.put_with_ttl(&key, "held", ttl).await;
        if self.workload.note(format_args!("put {key} for {ttl:?}"), outcome).is_some() {
            let lease = Lease { key, ttl, began, ended: process::now(), clock_changes };
            self.workload.leases.0.lock().push(lease);
        }
    }

    async fn check_lease(&self, lease: &Lease) -> bool {
        let (began, outcome) = (process::now(), self.db.get(&lease.key).await);
        let Some(value) = self.workload.note(format_args!("read {}", lease.key), outcome) else {
            return false;
        };
        let clocks_kept = lease.clock_changes == self.workload.clock_changes.load(Relaxed);
        let margin = match self.workload.plan.is_lone() {
            // A lone node has only its own clock to go by, however wrong that is or has been.
            true if clocks_kept => Duration::from_millis(1),
            true => return true,
            false => self.workload.skew(),
        };
        if value.is_some() {
            ensure!(began <= lease.ended + lease.ttl + margin, "{lease:?} has outlived its time");
        } else {
            branches::reach("keys seen to expire");
            let early = process::now() + margin < lease.began + lease.ttl;
            ensure!(!early, "{lease:?} is gone before its time");
        }
        true
    }
}
