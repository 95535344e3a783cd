//! A node's keys, on disk and in use.
//!
//! A change is on disk before it takes effect. Secrets are written only here: with mode 0600, under
//! a temporary name that is then renamed.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::key::{KeyId, derive};
use super::tls::Credentials;
use super::{Grant, Keyring, Token, TokenId, armor};
use crate::admin::{IssuedToken, Role};
use crate::version::UnixMillis;
use crate::{Error, Result};

/// The name of the key file in a data directory.
pub const KEY_FILE: &str = "cluster.key";
/// The name of the file in a data directory that holds an `admin` token of the signing key.
pub const ADMIN_TOKEN_FILE: &str = "admin.token";

/// Issues and checks tokens, and follows key rotations. Clones are the same store.
#[derive(Clone)]
pub struct KeyStore(Arc<Inner>);

struct Inner {
    dir: PathBuf,
    credentials: ArcSwap<Credentials>,
    writing: Mutex<()>,
}

impl KeyStore {
    /// Opens the keys in the data directory `dir`, which the caller has locked.
    ///
    /// The key file `given` is merged into the directory's, so an outdated copy does no harm. With
    /// neither, a key is generated if `may_create`.
    pub async fn open(dir: &Path, given: Option<&Path>, may_create: bool) -> Result<Self> {
        let (dir, given) = (dir.to_owned(), given.map(Path::to_owned));
        off_thread(move || {
            let keyring = choose_keyring(&dir, given.as_deref(), may_create)?;
            save(&dir, &keyring)?;
            let credentials = ArcSwap::from_pointee(Credentials::new(keyring)?);
            Ok(Self(Arc::new(Inner { dir, credentials, writing: Mutex::new(()) })))
        })
        .await
    }

    /// Issues a token that expires after `lifetime`, or never.
    pub fn issue(&self, role: Role, lifetime: Option<Duration>) -> Result<IssuedToken> {
        if lifetime.is_some_and(|span| span < Duration::from_millis(1)) {
            return Err(Error::invalid("a token's lifetime must be at least 1 ms"));
        }
        let expires_at = lifetime.map(|span| UnixMillis::now().after(span));
        let token = self.credentials().keyring.issue(role, expires_at);
        let expires_at_ms = expires_at.map(|time| time.0);
        Ok(IssuedToken { id: token.id().to_string(), token: token.reveal(), expires_at_ms })
    }

    /// Whether the holder of `token` may, at this moment, do what needs `role`.
    pub fn authorize(
        &self,
        token: &str,
        role: Role,
        is_revoked: impl FnOnce(TokenId) -> bool,
    ) -> Result<Grant> {
        let grant = self.0.credentials.load().keyring.verify(&token.parse()?)?;
        self.check(&grant, role, is_revoked).map(|()| grant)
    }

    /// The part of [`authorize`](Self::authorize) whose answer can change, for each later request.
    pub fn check(
        &self,
        grant: &Grant,
        role: Role,
        is_revoked: impl FnOnce(TokenId) -> bool,
    ) -> Result<()> {
        let problem = if !self.trusts(grant.key) {
            "was signed by a cluster key that has been retired".into()
        } else if grant.expires_at.is_some_and(|time| time <= UnixMillis::now()) {
            "has expired".into()
        } else if is_revoked(grant.id) {
            "has been revoked".into()
        } else if grant.role < role {
            format!("has the role {}, and this needs {role}", grant.role)
        } else {
            return Ok(());
        };
        Err(Error::unauthorized(format!(
            "the token {} {problem}; get another with `token create --role {role}`",
            grant.id
        )))
    }

    pub(crate) fn trusts(&self, key: KeyId) -> bool {
        self.0.credentials.load().keyring.trusts(key)
    }

    pub(crate) fn credentials(&self) -> Arc<Credentials> {
        self.0.credentials.load_full()
    }

    /// A secret for `purpose` that is the same after a restart, until the key is rotated.
    pub(crate) fn derive(&self, purpose: &str) -> [u8; 32] {
        derive(&self.credentials().keyring.signing().secret, purpose)
    }

    /// Merges `other` into the key file, and then into the keys in use.
    pub(crate) async fn adopt(&self, other: Keyring) -> Result<()> {
        let store = Arc::clone(&self.0);
        off_thread(move || {
            let _writing = store.writing.lock();
            let merged = Credentials::new(store.credentials.load().keyring.merged(&other)?)?;
            save(&store.dir, &merged.keyring)?;
            store.credentials.store(Arc::new(merged));
            Ok(())
        })
        .await
    }
}

impl std::fmt::Debug for KeyStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.credentials().keyring.fmt(f)
    }
}

async fn off_thread<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let outcome = crate::blocking::spawn(job).await;
    outcome.map_err(|_| Error::outcome_unknown("the update of the key file was interrupted"))?
}

fn choose_keyring(dir: &Path, given: Option<&Path>, may_create: bool) -> Result<Keyring> {
    let path = dir.join(KEY_FILE);
    let given = given.map(load).transpose()?;
    let exists = path.try_exists().map_err(|cause| Error::io("look for", &path, &cause))?;
    match (exists.then(|| load(&path)).transpose()?, given) {
        (Some(own), Some(given)) if own.lineage == given.lineage => own.merged(&given),
        (Some(own), Some(given)) => {
            // Either may be the mistake, and this may be the only copy of the one in the directory.
            let aside = dir.join(format!("{KEY_FILE}.{:016x}.replaced", own.lineage));
            write_secret(&aside, &own.reveal())?;
            tracing::warn!(?aside, "the given cluster key replaces an unrelated one");
            Ok(given)
        }
        (Some(keyring), None) | (None, Some(keyring)) => Ok(keyring),
        (None, None) if may_create => Ok(Keyring::generate()),
        (None, None) => Err(Error::invalid(format!(
            "this node needs its cluster's key, and {} does not exist; copy it from another node \
             or pass --cluster-key",
            path.display()
        ))),
    }
}

fn load(path: &Path) -> Result<Keyring> {
    let text = read_secret(path).map_err(|cause| Error::io("read", path, &cause))?;
    Keyring::parse(&text).map_err(|error| error.about(path.display()))
}

/// Brings both files up to date, and leaves alone those that are.
fn save(dir: &Path, keyring: &Keyring) -> Result<()> {
    let (key_file, text) = (dir.join(KEY_FILE), keyring.reveal());
    if !read_secret(&key_file).is_ok_and(|old| old.trim() == text && is_private(&key_file)) {
        write_secret(&key_file, &text)?;
    }
    let token_file = dir.join(ADMIN_TOKEN_FILE);
    let token = read_secret(&token_file).ok().and_then(|text| text.parse::<Token>().ok());
    if token.and_then(|token| token.verify(keyring.signing())).is_none() {
        write_secret(&token_file, &keyring.issue(Role::Admin, None).reveal())?;
    }
    Ok(())
}

fn read_secret(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(2 * armor::TEXT_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(unix)]
fn is_private(path: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;
    // A link is someone's choice of where the secret lives, and its mode is theirs to set.
    let private = |file: fs::Metadata| file.is_symlink() || file.permissions().mode() & 0o077 == 0;
    fs::symlink_metadata(path).is_ok_and(private)
}

#[cfg(not(unix))]
fn is_private(_: &Path) -> bool {
    true
}

fn write_secret(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let dir = path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
        fs::create_dir_all(dir)?;
        let temporary = path.with_added_extension("tmp");
        // One left by a crash would keep its mode, so it is never reused.
        _ = fs::remove_file(&temporary);
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.write(true).create_new(true).open(&temporary)?;
        writeln!(file, "{text}")?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        File::open(dir)?.sync_all()
    };
    write().map_err(|cause: io::Error| Error::io("write", path, &cause))
}
