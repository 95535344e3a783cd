//! An actor whose whole work is one long-running task that serves a port.

use std::convert::Infallible;

use clewdb_actors::supervision::{Capacity, Context, Handle, Supervisor, Worker};
use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

struct Runner {
    /// Asks the task to finish what is under way and return.
    stop: CancellationToken,
    /// Cancelled once the task has returned or been dropped.
    ended: CancellationToken,
}

impl Worker for Runner {
    type Message = Infallible;

    async fn handle(&mut self, message: Infallible, _: &Context<Infallible>) -> Result<()> {
        match message {}
    }

    async fn stop(&mut self) {
        self.stop.cancel();
        self.ended.cancelled().await;
    }
}

/// Adds an actor that runs `task` in each incarnation. A kill drops the task, and its panic is the
/// actor's.
pub(crate) async fn supervise<F: Future<Output = ()> + Send + 'static>(
    supervisor: &Supervisor,
    name: &str,
    task: impl Fn(CancellationToken) -> F + Send + Sync + 'static,
) -> Result<()> {
    let recover = move |context: Context<Infallible>| {
        let runner = Runner { stop: CancellationToken::new(), ended: CancellationToken::new() };
        let (task, ending) = (task(runner.stop.clone()), runner.ended.clone().drop_guard());
        context.spawn(async move {
            let _ending = ending;
            task.await;
        });
        async { Ok(runner) }
    };
    supervisor.add(name, &Handle::new(Capacity::messages(1)), recover).await
}
