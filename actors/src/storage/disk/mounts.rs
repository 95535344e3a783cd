//! Recognises the temporary directories that systemd's `PrivateTmp` gives a service, and removes
//! when the service stops.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Whether `path`, which need not exist yet, lies in such a directory.
pub(super) fn is_private_tmp(path: &Path) -> bool {
    // A system that has no such file has no systemd either.
    let Ok(mounts) = std::fs::read("/proc/self/mountinfo") else { return false };
    let existing = path.ancestors().find_map(|dir| dir.canonicalize().ok());
    existing.is_some_and(|dir| is_private_in(&mounts, &dir))
}

/// A line's fourth field is the directory that is mounted, and its fifth says where.
fn is_private_in(mounts: &[u8], dir: &Path) -> bool {
    let above = mounts.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(3).map(unescape);
        let (source, place) = (fields.next()?, fields.next()?);
        dir.starts_with(&place).then(|| (place.components().count(), source))
    });
    // Of several mounts in one place the last is on top, and that is the one which this picks.
    above.max_by_key(|(depth, _)| *depth).is_some_and(|(_, source)| {
        source.iter().any(|name| name.as_encoded_bytes().starts_with(b"systemd-private-"))
    })
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\').and_then(|it| str::from_utf8(it).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        path.push(escaped.unwrap_or(byte));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_topmost_mount_of_a_path_decides_whether_it_is_private() {
        let mounts = b"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n\
            2 1 0:30 / /tmp rw - tmpfs tmpfs rw\n\
            3 2 0:30 /systemd-private-9f-clewdb.service-Ab/tmp /tmp rw - tmpfs tmpfs rw\n\
            4 1 8:1 /var/tmp/systemd-private-9f-clewdb.service-Cd/tmp /var/tmp rw - ext4 a rw\n\
            5 4 8:2 / /var/tmp/my\\040backups rw - ext4 /dev/sda2 rw\n";
        let is_private = |path: &str| is_private_in(mounts, path.as_ref());
        assert!(is_private("/tmp") && is_private("/var/tmp/x"));
        assert!(!is_private("/var/tmp/my backups/x") && !is_private("/tmpfiles"));
        assert!(!is_private("/var/lib/clewdb"));
    }
}
