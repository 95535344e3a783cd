//! The certificate of the HTTP port. It is replaced whole or not at all, and a connection keeps the
//! one with which it began.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result, blocking};
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

/// How long the files may take to read, as they can on a mount that hangs.
const READ_TIME: Duration = Duration::from_secs(10);

/// The certificate that new connections are shown. Clones are the same.
#[derive(Clone)]
pub struct Certificate(Arc<Mutex<Loaded>>);

struct Loaded {
    /// The PEM files of the chain and of its key.
    files: (PathBuf, PathBuf),
    acceptor: TlsAcceptor,
}

impl Certificate {
    pub(super) async fn load(files: (PathBuf, PathBuf)) -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(Loaded::read(files).await?))))
    }

    /// Reads a chain and its key from `files`, or else from the files that were read last. After an
    /// error the present certificate stays.
    pub async fn reload(&self, files: Option<(PathBuf, PathBuf)>) -> Result<()> {
        let files = files.unwrap_or_else(|| self.0.lock().files.clone());
        let loaded = Loaded::read(files).await?;
        *self.0.lock() = loaded;
        Ok(())
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.lock().acceptor.clone()
    }
}

impl Loaded {
    async fn read(files: (PathBuf, PathBuf)) -> Result<Self> {
        let read = blocking::run(|| Ok(Self { acceptor: acceptor(&files.0, &files.1)?, files }));
        let late = |_| Error::unavailable("http-cert and http-key were not read in time");
        timeout(READ_TIME, read).await.map_err(late)?
    }
}

fn acceptor(cert: &Path, key: &Path) -> Result<TlsAcceptor> {
    let read = |file| std::fs::read(file).map_err(|cause| Error::io("read", file, &cause));
    // The parser's own errors quote the file, which may be the secret.
    let not_pem = |name: &str, file: &Path, what: &str| {
        Error::invalid(format!("{name}: {} holds no {what} in PEM form", file.display()))
    };
    let chain = CertificateDer::pem_slice_iter(&read(cert)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| not_pem("http-cert", cert, "certificate"))?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?);
    let secret = secret.map_err(|_| not_pem("http-key", key, "unencrypted private key"))?;
    let config = rustls::ServerConfig::builder_with_provider(clewdb_protocol::trust::provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|cause| Error::invalid(format!("http-key does not fit http-cert: {cause}")))?;
    Ok(Arc::new(config).into())
}
