//! Dates and times, as filters and payloads spell them.

use chrono::NaiveDate;

/// An instant, in microseconds since 1970 UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub i64);

impl Micros {
    /// Reads RFC 3339 and its everyday variants: a space for the `T`, no seconds, no time at all,
    /// and a zone that is missing (UTC), set off by a space or cut to `+HH` or `+HHMM`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut rest = Spelling(text.trim_start().as_bytes());
        let year = rest.number(4, 4)?;
        let (month, day) = (rest.part(b"-")?, rest.part(b"-")?);
        let date = NaiveDate::from_ymd_opt(year as i32, month, day)?;
        let (mut time, mut offset) = ([0; 4], 0);
        if !rest.0.is_empty() {
            (time[0], time[1]) = (rest.part(b"Tt ")?, rest.part(b":")?);
        }
        if !rest.0.is_empty() {
            (time[2], time[3]) = (rest.part(b":")?, rest.fraction()?);
            offset = rest.zone()?;
        }
        let local = date.and_hms_micro_opt(time[0], time[1], time[2], time[3])?;
        Some(Self(local.and_utc().timestamp_micros() - offset * 1_000_000))
    }
}

struct Spelling<'a>(&'a [u8]);

impl Spelling<'_> {
    fn skip(&mut self, one_of: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| one_of.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    fn digits(&mut self, most: usize) -> &[u8] {
        let count = self.0.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        digits
    }

    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let digits = self.digits(most);
        (digits.len() >= least).then(|| decimal(digits.iter()))
    }

    fn part(&mut self, separators: &[u8]) -> Option<u32> {
        self.skip(separators)?;
        self.number(1, 2)
    }

    /// Microseconds. Finer digits are dropped.
    fn fraction(&mut self) -> Option<u32> {
        if self.skip(b".").is_none() {
            return Some(0);
        }
        let digits = self.digits(usize::MAX);
        (!digits.is_empty()).then(|| decimal(digits.iter().chain(b"00000").take(6)))
    }

    /// Seconds east of UTC, if the rest of the text is a zone.
    fn zone(mut self) -> Option<i64> {
        if matches!(self.0, b"" | b"Z" | b"z" | b" Z" | b" z" | b" UTC") {
            return Some(0);
        }
        self.skip(b" ");
        let sign = if self.skip(b"+-")? == b'-' { -1 } else { 1 };
        let (hours, mut minutes) = (self.number(2, 2)?, 0);
        if !self.0.is_empty() {
            self.skip(b":");
            minutes = self.number(2, 2)?;
        }
        (self.0.is_empty() && hours < 24 && minutes < 60)
            .then(|| sign * i64::from(hours * 3600 + minutes * 60))
    }
}

fn decimal<'a>(digits: impl Iterator<Item = &'a u8>) -> u32 {
    digits.fold(0, |number, digit| number * 10 + u32::from(digit - b'0'))
}
