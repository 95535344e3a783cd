//! The forms in which a client takes its addresses.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::net::resolver::not_an_address;
use crate::{Error, Result};

/// One address or several: a [`SocketAddr`], a string, or an array, slice or `Vec` of those.
///
/// A string is `host:port`, or several of them between commas.
pub trait ToAddrs: sealed::Append {}

impl<T: sealed::Append + ?Sized> ToAddrs for T {}

mod sealed {
    pub trait Append {
        fn append(&self, addrs: &mut Vec<String>);
    }
}

use sealed::Append;

impl Append for str {
    fn append(&self, addrs: &mut Vec<String>) {
        addrs.extend(self.split(',').map(|addr| addr.trim().to_owned()));
    }
}

impl Append for String {
    fn append(&self, addrs: &mut Vec<String>) {
        self.as_str().append(addrs);
    }
}

impl Append for SocketAddr {
    fn append(&self, addrs: &mut Vec<String>) {
        addrs.push(self.to_string());
    }
}

impl<T: Append> Append for [T] {
    fn append(&self, addrs: &mut Vec<String>) {
        self.iter().for_each(|addr| addr.append(addrs));
    }
}

impl<T: Append, const N: usize> Append for [T; N] {
    fn append(&self, addrs: &mut Vec<String>) {
        self[..].append(addrs);
    }
}

impl<T: Append> Append for Vec<T> {
    fn append(&self, addrs: &mut Vec<String>) {
        self[..].append(addrs);
    }
}

impl<T: Append + ?Sized> Append for &T {
    fn append(&self, addrs: &mut Vec<String>) {
        (**self).append(addrs);
    }
}

/// At least one address, each with a host and a port.
pub(super) fn list(addrs: &impl ToAddrs) -> Result<Vec<Arc<str>>> {
    let mut all = Vec::new();
    addrs.append(&mut all);
    if all.is_empty() {
        return Err(Error::invalid("a client needs the address of at least one node"));
    }
    let check = |addr: String| match addr.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty()
                && !host.contains('/')
                && port.parse().is_ok_and(|p: u16| p > 0) =>
        {
            Ok(addr.into())
        }
        _ => Err(not_an_address(&addr)),
    };
    all.into_iter().map(check).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_or_several_in_any_form() {
        let socket: SocketAddr = "[::1]:7433".parse().unwrap();
        assert_eq!(list(&socket).unwrap(), ["[::1]:7433".into()]);
        let both: [Arc<str>; 2] = ["a:1".into(), "b:2".into()];
        assert_eq!(list(&"a:1, b:2").unwrap(), both);
        assert_eq!(list(&["a:1", "b:2"]).unwrap(), both);
        assert_eq!(list(&&vec!["a:1".to_owned(), "b:2".to_owned()]).unwrap(), both);
    }

    #[test]
    fn a_malformed_address_is_named() {
        for bad in ["", "db1", "db1:", ":1", "db1:0", "db1:70000", "http://db1:7433"] {
            assert!(list(&bad).unwrap_err().message().contains(&format!("{bad:?}")));
        }
        assert!(list(&Vec::<String>::new()).is_err());
    }
}
