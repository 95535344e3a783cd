//! The bank's clients. Each does one kind of work without pause, through any of the nodes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use clewdb::Database;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use super::books;
use super::counter::{Counter, number};
use super::figures::{Figures, Work};
use super::notes::Notes;
use crate::fleet::Fleet;
use crate::{Outcome, until};

const TELLERS: usize = 4;
/// How many clients do each kind of work, and how long they rest between two calls.
const ROSTER: [(Work, usize, Duration); 4] = [
    (Work::Transfers, TELLERS, Duration::from_millis(8)),
    (Work::Increments, 3, Duration::from_millis(8)),
    (Work::Updates, 3, Duration::from_millis(8)),
    (Work::Audits, 2, Duration::from_millis(40)),
];
const TIMEOUT: Duration = Duration::from_secs(3);
/// A piece of work is at most eight requests. One that takes this long has hung.
const HUNG: Duration = Duration::from_secs(30);

pub struct Bank {
    pub figures: Figures,
    /// Each teller's, and last the one that several clients increment.
    counters: Vec<Counter>,
    notes: Notes,
    /// A client that began at each node.
    handles: Mutex<Vec<Database>>,
    violation: OnceLock<String>,
    stopping: AtomicBool,
}

pub struct Staff {
    bank: Arc<Bank>,
    clients: JoinSet<()>,
}

impl Staff {
    pub async fn start(fleet: &Fleet, random: &mut SmallRng) -> Outcome<Self> {
        let db = fleet.direct(0).await?;
        books::open(&db).await?;
        let keys = (0..TELLERS).map(|teller| format!("teller/{teller}")).chain(["counter".into()]);
        let bank = Arc::new(Bank {
            notes: Notes::open(&db).await?,
            figures: Figures::new(),
            counters: keys.map(Counter::new).collect(),
            handles: Mutex::default(),
            violation: OnceLock::new(),
            stopping: AtomicBool::new(false),
        });
        let mut staff = Self { bank, clients: JoinSet::new() };
        staff.reconnect(fleet).await?;
        for (work, clients, rest) in ROSTER {
            for client in 0..clients {
                let (bank, random) = (Arc::clone(&staff.bank), SmallRng::from_rng(random));
                staff
                    .clients
                    .spawn(async move { bank.keep_doing(work, client, rest, random).await });
            }
        }
        Ok(staff)
    }

    /// Clients leave a node that fails, and would otherwise gather on a few.
    pub async fn reconnect(&self, fleet: &Fleet) -> Outcome {
        let mut handles = Vec::new();
        for node in fleet.nodes() {
            handles.push(fleet.client(node).await?.with_timeout(TIMEOUT));
        }
        *self.bank.handles.lock() = handles;
        Ok(())
    }

    /// Waits until each kind of work has been done a few more times.
    pub async fn until_served(&self) -> Outcome<Duration> {
        let (least, started) = (self.bank.figures.done().map(|done| done + 5), Instant::now());
        until("all work was done again", async || match self.bank.violation.get() {
            Some(_) => Ok(()),
            None => self.bank.figures.check_done(least),
        })
        .await?;
        self.bank.verdict().map(|()| started.elapsed())
    }

    pub async fn stop(self) -> Outcome<Arc<Bank>> {
        self.bank.stopping.store(true, Relaxed);
        self.clients.join_all().await;
        self.bank.verdict().map(|()| self.bank)
    }
}

impl Bank {
    /// The first violation that any client has found.
    pub fn verdict(&self) -> Outcome {
        self.violation.get().map_or(Ok(()), |violation| Err(violation.as_str().into()))
    }

    pub async fn audit_all(&self, db: &Database) -> clewdb::Result<()> {
        self.judge(books::audit(db, &self.counters).await?);
        self.judge(self.notes.audit_all(db).await?);
        Ok(())
    }

    pub async fn summary(&self, db: &Database) -> Outcome<String> {
        let counter = &self.counters[TELLERS];
        let (least, value) = (counter.least(), number(db.get(&counter.key).await?.as_ref()));
        counter.check(value, least)?;
        let (acknowledged, unknown) = counter.counts();
        Ok(format!(
            "Every audit found {}. The counter is {value}, of {acknowledged} acknowledged increments \
             and {unknown} unknown. No transfer or partial update was lost.",
            books::TOTAL
        ))
    }

    async fn keep_doing(&self, work: Work, client: usize, rest: Duration, mut random: SmallRng) {
        while !self.stopping.load(Relaxed) {
            let db = {
                let handles = self.handles.lock();
                handles[random.random_range(0..handles.len())].clone()
            };
            let result =
                tokio::time::timeout(HUNG, self.work(work, client, &db, &mut random)).await;
            self.judge(match result {
                Ok(result) => self.figures.count(work, result),
                Err(_) => Err(format!("one of the {work:?} has hung").into()),
            });
            tokio::time::sleep(rest).await;
        }
    }

    async fn work(
        &self,
        work: Work,
        client: usize,
        db: &Database,
        random: &mut SmallRng,
    ) -> clewdb::Result<()> {
        let shared = &self.counters[TELLERS];
        match work {
            Work::Transfers => books::transfer(db, &self.counters[client], random).await?,
            Work::Increments if random.random_bool(0.5) => shared.increment_by_update(db).await?,
            Work::Increments => shared.increment_by_condition(db).await?,
            Work::Updates => self.judge(self.notes.update(db, random).await?),
            Work::Audits => {
                self.judge(books::audit(db, &self.counters).await?);
                self.judge(self.notes.audit_latest(db).await?);
            }
        }
        Ok(())
    }

    fn judge(&self, outcome: Outcome) {
        if let Err(violation) = outcome {
            _ = self.violation.set(violation.to_string());
        }
    }
}
