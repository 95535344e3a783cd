//! The notations of settings' values. Each refusal says what to write instead.

use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

/// What a value stands for, or the remedy.
pub(super) type Parsed<T> = Result<T, String>;

#[derive(Clone, Copy)]
pub(super) struct Value<'a>(pub(super) &'a OsStr);

impl<'a> Value<'a> {
    pub(super) fn text(self) -> Parsed<&'a str> {
        let text = self.0.to_str().map(str::trim).filter(|text| !text.is_empty());
        text.ok_or_else(|| "give it a value in UTF-8".to_owned())
    }

    pub(super) fn path(self) -> Parsed<PathBuf> {
        if self.0.is_empty() { Err("give it a path".to_owned()) } else { Ok(self.0.into()) }
    }

    pub(super) fn addr(self) -> Parsed<String> {
        let text = self.text()?;
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(text.into())
            }
            _ => Err("write a host and a port, such as 127.0.0.1:7433".to_owned()),
        }
    }

    /// Addresses separated by commas.
    pub(super) fn addrs(self) -> Parsed<Vec<String>> {
        self.text()?.split(',').map(|addr| Value(addr.as_ref()).addr()).collect()
    }

    pub(super) fn switch(self) -> Parsed<bool> {
        match self.text()? {
            "true" | "on" | "1" => Ok(true),
            "false" | "off" | "0" => Ok(false),
            _ => Err("write true or false".to_owned()),
        }
    }

    pub(super) fn number(self, allowed: RangeInclusive<usize>) -> Parsed<usize> {
        let number = self.text()?.parse().ok().filter(|number| allowed.contains(number));
        number.ok_or_else(|| {
            format!("write a whole number from {} to {}", allowed.start(), allowed.end())
        })
    }

    pub(super) fn size(self, least: usize) -> Parsed<usize> {
        let bytes =
            self.text()?.parse::<ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
        bytes.filter(|&bytes| bytes >= least).ok_or_else(|| {
            format!("write a size of at least {}, such as 256MiB", ByteSize(least as u64))
        })
    }

    pub(super) fn duration(self) -> Parsed<Duration> {
        self.duration_up_to(Duration::from_secs(86_400), "24h, such as 30s")
    }

    /// For what is done once in days.
    pub(super) fn long_duration(self) -> Parsed<Duration> {
        self.duration_up_to(Duration::from_secs(365 * 86_400), "365d, such as 7d")
    }

    fn duration_up_to(self, longest: Duration, advice: &str) -> Parsed<Duration> {
        let allowed = Duration::from_millis(5)..=longest;
        let span =
            humantime::parse_duration(self.text()?).ok().filter(|span| allowed.contains(span));
        span.ok_or_else(|| format!("write a duration from 5ms to {advice}"))
    }
}
