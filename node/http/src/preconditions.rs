//! `If-Match`, `If-None-Match` and `ETag`, as RFC 9110 has them. An entity tag is a record's version.

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use clewdb_protocol::{Condition, Error, RecordVersion, Result};

/// The two headers of a request.
pub(super) struct Preconditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

enum Tags {
    Any,
    /// Those that can match: a tag that is not a version never does.
    Listed(Vec<RecordVersion>),
}

impl Preconditions {
    pub(super) fn parse(headers: &HeaderMap) -> Result<Self> {
        // `If-Match` compares strongly, so a weak tag never satisfies it.
        let if_match = Tags::parse(headers, header::IF_MATCH, false)?;
        Ok(Self { if_match, if_none_match: Tags::parse(headers, header::IF_NONE_MATCH, true)? })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub(super) fn if_match_holds(&self, current: Option<RecordVersion>) -> bool {
        self.if_match.as_ref().is_none_or(|tags| tags.include(current))
    }

    pub(super) fn if_none_match_holds(&self, current: Option<RecordVersion>) -> bool {
        self.if_none_match.as_ref().is_none_or(|tags| !tags.include(current))
    }

    /// The one condition that says the same, if there is one.
    pub(super) fn as_condition(&self) -> Option<Condition> {
        match (&self.if_match, &self.if_none_match) {
            (Some(Tags::Any), None) => Some(Condition::Present),
            (Some(Tags::Listed(tags)), None) if let [only] = tags[..] => Some(only.into()),
            (None, Some(Tags::Any)) => Some(Condition::Absent),
            _ => None,
        }
    }
}

impl Tags {
    fn parse(headers: &HeaderMap, name: HeaderName, takes_weak: bool) -> Result<Option<Self>> {
        if !headers.contains_key(&name) {
            return Ok(None);
        }
        let malformed = || {
            Error::invalid(format!("{name} must be *, or a list of tags as ETag gives them: \"…\""))
        };
        let (mut versions, mut members, mut any) = (Vec::new(), 0, false);
        for line in headers.get_all(&name) {
            let line = String::from_utf8_lossy(line.as_bytes());
            let mut rest = line.trim_start_matches([' ', '\t', ',']);
            while !rest.is_empty() {
                let weak = rest.strip_prefix("W/");
                let (tag, after) = match weak.unwrap_or(rest).strip_prefix('"') {
                    Some(quoted) => quoted.split_once('"').ok_or_else(malformed)?,
                    // A version as JSON gives it, without the quotes, can mean nothing else.
                    None => {
                        let (bare, after) =
                            rest.split_at(rest.find([' ', '\t', ',']).unwrap_or(rest.len()));
                        any |= bare == "*";
                        if bare != "*" && bare.parse::<RecordVersion>().is_err() {
                            return Err(malformed());
                        }
                        (bare, after)
                    }
                };
                let after = after.trim_start_matches([' ', '\t']);
                if !after.is_empty() && !after.starts_with(',') {
                    return Err(malformed());
                }
                let version = tag.parse::<RecordVersion>().ok();
                versions.extend(version.filter(|_| takes_weak || weak.is_none()));
                (members, rest) = (members + 1, after.trim_start_matches([' ', '\t', ',']));
            }
        }
        match (members, any) {
            (1, true) => Ok(Some(Self::Any)),
            (1.., false) => Ok(Some(Self::Listed(versions))),
            _ => Err(malformed()),
        }
    }

    fn include(&self, current: Option<RecordVersion>) -> bool {
        current.is_some_and(|current| match self {
            Self::Any => true,
            Self::Listed(versions) => versions.contains(&current),
        })
    }
}

/// The header that gives `version`, if there is one.
pub(super) fn etag(version: Option<RecordVersion>) -> Option<[(HeaderName, HeaderValue); 1]> {
    Some([(header::ETAG, HeaderValue::try_from(format!("\"{}\"", version?)).ok()?)])
}

/// Refuses a condition on a route that would not obey it. A whole reply does obey the
/// `If-None-Match` of a `GET`, since it has no tag that could match.
pub(super) fn refuse(method: &Method, headers: &HeaderMap) -> Result<()> {
    let name = if headers.contains_key(header::IF_MATCH) {
        "If-Match"
    } else if !method.is_safe() && headers.contains_key(header::IF_NONE_MATCH) {
        "If-None-Match"
    } else {
        return Ok(());
    };
    Err(Error::unsupported(format!(
        "this route does not take {name}; /kv/{{key}} does, and POST /txn has checks of keys and \
         documents"
    )))
}
