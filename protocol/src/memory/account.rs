//! What one request uses, and the grant that covers it.

use parking_lot::Mutex;

use super::Grant;
use crate::Result;

/// A grant is cut back once it is this much larger than what is used.
const SLACK: usize = 256 << 10;

pub(super) struct Account(Mutex<Balance>);

struct Balance {
    used: usize,
    /// The grant stays at least this large until the request ends.
    expected: usize,
    grant: Grant,
}

impl Account {
    pub(super) fn new(grant: Grant, used: usize) -> Self {
        Self(Mutex::new(Balance { used, expected: grant.bytes(), grant }))
    }

    pub(super) fn grow(&self, bytes: usize) -> Result<()> {
        let mut balance = self.0.lock();
        let used = balance.used.saturating_add(bytes);
        balance.grant.extend_to(used).map(|()| balance.used = used)
    }

    pub(super) fn force(&self, bytes: usize) {
        let Balance { used, grant, .. } = &mut *self.0.lock();
        *used += bytes;
        grant.force_to(*used);
    }

    pub(super) fn expect(&self, least: usize, likely: usize) -> Result<()> {
        let Balance { used, expected, grant } = &mut *self.0.lock();
        let likely = used.saturating_add(likely).min(grant.most());
        let total = used.saturating_add(least).max(likely);
        grant.extend_to(total).map(|()| *expected = total.max(*expected))
    }

    /// What is left after the request has `ended` belongs to its reply and to writes in the
    /// background.
    pub(super) fn shrink(&self, bytes: usize, ended: bool) {
        let Balance { used, expected, grant } = &mut *self.0.lock();
        *used -= bytes;
        if ended {
            *expected = 0;
        }
        let needed = (*used).max(*expected);
        if ended || needed == 0 || grant.bytes() - needed > SLACK {
            grant.shrink_to(needed);
        }
    }
}
