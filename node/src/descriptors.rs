//! The sharing of the process's file descriptors, so that callers can never take those of storage.
//!
//! Only HTTP holds a descriptor for each caller: QUIC has one socket, and tables are mapped and then
//! closed. This module reads the limit and never changes it, since it may be an embedding program's.

use clewdb_protocol::{Error, Result};
use rustix::process::{Resource, getrlimit};

use crate::config::{HttpAddr, Settings};

/// What a node needs for its logs, the files that it is writing, its sockets and its runtime.
const OWN_FILES: usize = 64;
#[cfg(feature = "http")]
const SPARE_CONNECTIONS: usize = clewdb_http::SPARE_CONNECTIONS;
#[cfg(not(feature = "http"))]
const SPARE_CONNECTIONS: usize = 0;

/// Lowers `http-connections` until HTTP can take no more than half of the limit.
pub(crate) fn share(settings: &mut Settings) -> Result<()> {
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok());
    let Some(limit) = limit else { return Ok(()) };
    let serves_http = settings.http.addr != HttpAddr::Off;
    let least = if serves_http { OWN_FILES + SPARE_CONNECTIONS + 1 } else { OWN_FILES };
    let wanted = settings.http.connections;
    let enough = 2 * (wanted + SPARE_CONNECTIONS).max(OWN_FILES);
    if limit < least {
        return Err(Error::invalid(format!(
            "the open-file limit is {limit}, and this node needs at least {least}; raise it to \
             {enough} or more with `ulimit -n` or systemd's LimitNOFILE"
        )));
    }
    let affordable = (limit - OWN_FILES.max(limit / 2)).saturating_sub(SPARE_CONNECTIONS);
    if serves_http && affordable < wanted {
        tracing::warn!(
            "the open-file limit is {limit}, so http-connections is {affordable} and not {wanted}, \
             which leaves storage its share; a limit of {enough} allows them all"
        );
        settings.http.connections = affordable;
    }
    Ok(())
}
