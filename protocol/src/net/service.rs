//! What a node offers its clients, as the transport sees it.

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::Result;
use crate::request::{Options, Request, Response};
use crate::trust::TokenId;
use crate::version::HybridTime;

/// Names one client connection. A node never reuses it, and never issues zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(pub u64);

/// Answers clients. Every method but [`nodes`](Self::nodes) is on the path of each request or each
/// write, and none may block.
pub trait Service: Send + Sync + 'static {
    /// Performs a valid, authorized request within `options.timeout`.
    ///
    /// A future that is ready at its first poll costs no task and no timer.
    fn call(
        &self,
        session: SessionId,
        request: Request,
        options: Options,
    ) -> BoxFuture<'static, Result<Response>>;

    /// Answers a valid, authorized get on the spot, where that takes no waiting.
    fn try_get(&self, _key: &[u8]) -> Option<Result<Option<Bytes>>> {
        None
    }

    /// Releases the session's snapshots. None of its calls is running, and no more follow.
    fn end_session(&self, session: SessionId);

    fn is_revoked(&self, token: TokenId) -> bool;

    /// Cluster time, not below any stamp that this node has issued, nor the version of anything that
    /// it has answered a read with. `None` while the node distrusts its own clock.
    fn time(&self) -> Option<HybridTime>;

    /// The highest stamp that this node has issued or seen, which may be long before [`Self::time`].
    /// `None` if it is further ahead than the cluster accepts.
    fn latest(&self) -> Option<HybridTime>;

    /// Makes this node's later stamps higher than `time`, or refuses a time too far ahead.
    fn observe(&self, time: HybridTime) -> Result<()>;

    /// Whether the ring has one node, which stamps writes as they arrive.
    fn is_lone(&self) -> bool;

    /// The advertised addresses of the nodes that a client may use.
    fn nodes(&self) -> Vec<String>;
}
