//! The runtime behind blocking handles.
//!
//! It has a thread of its own, since a node's actors and a connection's keep-alives must go on
//! between calls. A call's own future runs on its caller's thread.

use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

use crate::{Error, ErrorKind, Result};

#[derive(Debug)]
pub(super) struct Runtime {
    handle: Handle,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Runtime {
    pub(super) fn start() -> Result<Self> {
        may_block()?;
        let failed = |cause| Error::new(ErrorKind::Io, format!("cannot start a runtime: {cause}"));
        let runtime = Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let (handle, stop) = (runtime.handle().clone(), CancellationToken::new());
        let stopped = stop.clone().cancelled_owned();
        let thread = thread::Builder::new().name("clewdb".into());
        let thread = thread.spawn(move || runtime.block_on(stopped)).map_err(failed)?;
        Ok(Self { handle, stop, thread: Some(thread) })
    }

    pub(super) fn wait<F: Future>(&self, work: F) -> Result<F::Output> {
        may_block().map(|()| self.handle.block_on(work))
    }
}

/// Waits for the tasks to be dropped, so that a node's directory and ports are free on return.
impl Drop for Runtime {
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take()
            && thread.thread().id() != thread::current().id()
        {
            _ = thread.join();
        }
    }
}

fn may_block() -> Result<()> {
    match Handle::try_current() {
        Err(_) => Ok(()),
        Ok(_) => Err(Error::invalid(
            "a blocking handle cannot be used inside a tokio runtime, or in the closure of `update` \
             or `run`; in a runtime, use Node or Client",
        )),
    }
}
