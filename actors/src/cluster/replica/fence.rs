//! Lets one task wait for the writes that began before it, without holding up later ones.

use std::sync::Arc;

use arc_swap::ArcSwap;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub(super) struct Fence {
    current: ArcSwap<Pass>,
    /// One token for each earlier pass that someone still holds.
    outstanding: Mutex<Vec<CancellationToken>>,
}

/// Shared by all the writes that began between two waits.
#[derive(Default)]
pub(super) struct Pass {
    returned: CancellationToken,
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.returned.cancel();
    }
}

impl Fence {
    /// Whoever gets a pass that a [`wait`](Self::wait) does not cover sees all that was published
    /// before that wait.
    pub(super) fn enter(&self) -> Arc<Pass> {
        self.current.load_full()
    }

    /// Waits until every pass taken before this call has been dropped.
    pub(super) async fn wait(&self, deadline: Instant) -> Result<()> {
        let earlier = {
            let mut outstanding = self.outstanding.lock();
            outstanding.push(self.current.swap(Arc::default()).returned.clone());
            outstanding.retain(|token| !token.is_cancelled());
            outstanding.clone()
        };
        for token in earlier {
            timeout_at(deadline, token.cancelled()).await.map_err(|_| {
                Error::overloaded("earlier writes were still under way at the deadline; retry")
            })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_covers_earlier_passes_only_also_after_a_wait_that_gave_up() {
        let (fence, in_a_second) = (Fence::default(), || Instant::now() + Duration::from_secs(1));
        let earlier = fence.enter();
        assert!(fence.wait(in_a_second()).await.is_err());

        let mut waiting = pin!(fence.wait(in_a_second()));
        assert!(waiting.as_mut().now_or_never().is_none());
        let _later = fence.enter();
        drop(earlier);
        waiting.await.unwrap();
    }
}
