//! Query parameters as bytes. One that is unknown or repeated is refused, never ignored.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use axum::http::Uri;
use clewdb_protocol::{Error, Result};
use percent_encoding::percent_decode_str;

pub(super) struct Params(Vec<(&'static str, Vec<u8>)>);

impl Params {
    pub(super) fn parse(uri: &Uri, known: &[&'static str]) -> Result<Self> {
        let mut params = Self(Vec::new());
        for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = known.iter().find(|known| **known == name).ok_or_else(|| {
                Error::invalid(format!(
                    "there is no parameter {name:?}; this route takes {known:?}"
                ))
            })?;
            if params.bytes(name).is_some() {
                return Err(Error::invalid(format!("the parameter {name} is given twice")));
            }
            params.0.push((name, percent_decode_str(&value.replace('+', " ")).collect()));
        }
        Ok(params)
    }

    pub(super) fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, value)| &value[..])
    }

    pub(super) fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        let parse = |bytes| {
            let value = str::from_utf8(bytes).map_err(|cause| cause.to_string());
            value.and_then(|text| text.parse().map_err(|cause: T::Err| cause.to_string())).map_err(
                |why| {
                    Error::invalid(format!("{name} is {:?}; {why}", String::from_utf8_lossy(bytes)))
                },
            )
        };
        self.bytes(name).map(parse).transpose()
    }

    pub(super) fn require<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.get(name)?.ok_or_else(|| Error::invalid(format!("the parameter {name} is required")))
    }

    /// True if it is `true`, or given with no value.
    pub(super) fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.bytes(name) == Some(b"") || self.get(name)? == Some(true))
    }

    pub(super) fn duration(&self, name: &str) -> Result<Option<Duration>> {
        Ok(self.get::<humantime::Duration>(name)?.map(Into::into))
    }
}
