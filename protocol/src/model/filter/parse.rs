//! From a filter's JSON to its [`Condition`].
//!
//! Every name is either understood or refused. A null stands for an absent name, as clients that
//! write out all of a model's fields expect. The caller has bounded the nesting.

use std::collections::BTreeSet;
use std::ops::Bound;

use serde_json::Value;

use super::{
    Bounds, Condition, FieldPath, Literals, Match, Micros, Number, Test, canonical_uuid, words,
};
use crate::{DocId, Error, Result};

const CLAUSES: [&str; 4] = ["must", "should", "must_not", "min_should"];
const TESTS: [&str; 5] = ["match", "range", "values_count", "is_empty", "is_null"];
const KEYLESS: [&str; 5] = ["is_empty", "is_null", "has_id", "has_vector", "nested"];
const MATCHES: [&str; 8] =
    ["value", "any", "except", "text", "text_any", "phrase", "prefix", "substring"];
const UNSUPPORTED: [&str; 4] = ["geo_bounding_box", "geo_radius", "geo_polygon", "slice"];

pub(super) fn condition(json: &Value) -> Result<Condition> {
    let object = Object::new("a condition", json)?;
    if let Some(name) = UNSUPPORTED.iter().find(|name| object.get(name).is_some()) {
        return Err(Error::unsupported(format!("{name} conditions are not supported")));
    }
    if let Some(key) = object.get("key") {
        return field(path(key)?, object.without("key"));
    }
    if KEYLESS.iter().all(|name| object.get(name).is_none()) {
        return clauses(&object);
    }
    let (name, operand) = object.one_of(&KEYLESS)?;
    Ok(match name {
        "has_id" => {
            let ids = list(name, operand)?.iter().map(DocId::try_from);
            Condition::HasId(ids.collect::<Result<_>>()?)
        }
        "has_vector" => Condition::HasVector(string(name, operand)?.to_owned()),
        "nested" => {
            let [key, filter] = Object::new(name, operand)?.exactly(["key", "filter"])?;
            Condition::Nested(path(key)?.elements(), Box::new(condition(filter)?))
        }
        _ => {
            let [key] = Object::new(name, operand)?.exactly(["key"])?;
            Condition::Field(path(key)?, presence(name))
        }
    })
}

fn clauses(object: &Object<'_>) -> Result<Condition> {
    if let Some(test) = TESTS.iter().find(|name| object.get(name).is_some()) {
        return Err(Error::invalid(format!("{test} needs a \"key\" beside it")));
    }
    object.allow(&[&CLAUSES[..], &["key"], &KEYLESS].concat())?;
    let clause = |name| match object.get(name) {
        None => Ok(Vec::new()),
        Some(Value::Array(items)) => items.iter().map(condition).collect(),
        Some(single) => condition(single).map(|single| vec![single]),
    };
    let mut all = clause("must")?;
    all.extend(clause("must_not")?.into_iter().map(|inner| Condition::Not(Box::new(inner))));
    let should = clause("should")?;
    if !should.is_empty() {
        all.push(Condition::AtLeast(1, should));
    }
    if let Some(json) = object.get("min_should") {
        let [count, inner] =
            Object::new("min_should", json)?.exactly(["min_count", "conditions"])?;
        let count = (count.as_u64().filter(|&count| count > 0))
            .ok_or_else(|| expected("min_count", "an integer of 1 or more", count))?;
        let inner = list("conditions", inner)?.iter().map(condition).collect::<Result<_>>()?;
        all.push(Condition::AtLeast(count.try_into().unwrap_or(usize::MAX), inner));
    }
    Ok(if all.len() == 1 { all.remove(0) } else { Condition::All(all) })
}

fn field(path: FieldPath, object: Object<'_>) -> Result<Condition> {
    let (name, operand) = object.one_of(&TESTS)?;
    let test = match (name, operand) {
        ("match", _) => Test::Value(matching(operand)?),
        ("range", _) => Test::Value(range(&Object::new(name, operand)?)?),
        ("values_count", _) => {
            let count = |json: &Value| json.as_u64().map(Number::Unsigned);
            Test::Count(bounds(&Object::new(name, operand)?, "an integer of 0 or more", count)?)
        }
        (_, Value::Bool(true)) => presence(name),
        (_, Value::Bool(false)) => {
            return Ok(Condition::Not(Box::new(Condition::Field(path, presence(name)))));
        }
        _ => return Err(expected(name, "true or false beside a key", operand)),
    };
    Ok(Condition::Field(path, test))
}

fn presence(name: &str) -> Test {
    if name == "is_null" { Test::Null } else { Test::Empty }
}

fn matching(json: &Value) -> Result<Match> {
    let (name, operand) = Object::new("match", json)?.one_of(&MATCHES)?;
    let text = || string(name, operand);
    let listed = || text().map(|text| words(text).map(String::from));
    Ok(match name {
        "value" => Match::OneOf(literals(std::slice::from_ref(operand))?),
        "any" => Match::OneOf(literals(list(name, operand)?)?),
        "except" => Match::Except(literals(list(name, operand)?)?),
        "text" => Match::AllWords(Vec::from_iter(listed()?.collect::<BTreeSet<_>>())),
        "text_any" => Match::AnyWord(listed()?.collect()),
        "phrase" => Match::Phrase(listed()?.collect(), super::condition::spaced(listed()?)),
        "prefix" => Match::Prefix(text()?.to_owned()),
        _ => Match::Substring(text()?.to_owned()),
    })
}

fn literals(values: &[Value]) -> Result<Literals> {
    let mut literals = Literals::default();
    for value in values {
        match value {
            Value::String(text) => {
                literals.respelled.extend(canonical_uuid(text).filter(|uuid| uuid != text));
                literals.strings.insert(text.clone())
            }
            Value::Number(number) if !number.is_f64() => literals.integers.insert(number.into()),
            Value::Bool(flag) => literals.booleans.insert(*flag),
            _ => {
                let wanted = "a string, an integer or a boolean (use a range for a float)";
                return Err(expected("a value to match", wanted, value));
            }
        };
    }
    Ok(literals)
}

fn range(object: &Object<'_>) -> Result<Match> {
    let wanted = "a finite number, or a date such as \"2024-05-01T12:00:00Z\", like the others";
    if object.fields.iter().any(|(_, bound)| bound.is_string()) {
        bounds(object, wanted, |json| Micros::parse(json.as_str()?)).map(Match::Dates)
    } else {
        bounds(object, wanted, |json| json.as_number().map(Number::from)).map(Match::Numbers)
    }
}

fn bounds<T: Ord>(
    object: &Object<'_>,
    wanted: &str,
    read: impl Fn(&Value) -> Option<T>,
) -> Result<Bounds<T>> {
    object.allow(&["gt", "gte", "lt", "lte"])?;
    let bound = |name| {
        let read = |json| read(json).ok_or_else(|| expected(name, wanted, json));
        object.get(name).map(read).transpose()
    };
    let tighter = |open, closed, looser: fn(&T, &T) -> bool| match (open, closed) {
        (Some(open), Some(closed)) if looser(&open, &closed) => Bound::Included(closed),
        (Some(open), _) => Bound::Excluded(open),
        (None, closed) => closed.map_or(Bound::Unbounded, Bound::Included),
    };
    Ok(Bounds {
        low: tighter(bound("gt")?, bound("gte")?, T::lt),
        high: tighter(bound("lt")?, bound("lte")?, T::gt),
    })
}

/// The fields of a JSON object that are not null.
struct Object<'a> {
    what: &'a str,
    fields: Vec<(&'a str, &'a Value)>,
}

impl<'a> Object<'a> {
    fn new(what: &'a str, json: &'a Value) -> Result<Self> {
        let map = json.as_object().ok_or_else(|| expected(what, "an object", json))?;
        let present = map.iter().filter(|(_, value)| !value.is_null());
        Ok(Self { what, fields: present.map(|(name, value)| (name.as_str(), value)).collect() })
    }

    fn get(&self, name: &str) -> Option<&'a Value> {
        self.fields.iter().find(|field| field.0 == name).map(|field| field.1)
    }

    fn without(mut self, name: &str) -> Self {
        self.fields.retain(|field| field.0 != name);
        self
    }

    fn allow(&self, names: &[&str]) -> Result<()> {
        let Some((name, _)) = self.fields.iter().find(|(name, _)| !names.contains(name)) else {
            return Ok(());
        };
        let (name, what, names) = (shown(&Value::from(*name)), self.what, names.join(", "));
        Err(Error::invalid(format!("unexpected field {name} in {what}; use: {names}")))
    }

    fn one_of(&self, names: &[&str]) -> Result<(&'a str, &'a Value)> {
        self.allow(names)?;
        Err(Error::invalid(match self.fields[..] {
            [only] => return Ok(only),
            [] => format!("{} needs one of: {}", self.what, names.join(", ")),
            [(first, _), (second, _), ..] => format!(
                "{} has both {first} and {second}; write two conditions, under must or should",
                self.what
            ),
        }))
    }

    fn exactly<const N: usize>(&self, names: [&str; N]) -> Result<[&'a Value; N]> {
        self.allow(&names)?;
        match names.iter().find(|name| self.get(name).is_none()) {
            Some(name) => Err(Error::invalid(format!("{} needs {name:?}", self.what))),
            None => Ok(names.map(|name| self.get(name).unwrap_or(&Value::Null))),
        }
    }
}

fn path(json: &Value) -> Result<FieldPath> {
    string("key", json)?.parse()
}

fn string<'a>(what: &str, json: &'a Value) -> Result<&'a str> {
    json.as_str().ok_or_else(|| expected(what, "a string", json))
}

fn list<'a>(what: &str, json: &'a Value) -> Result<&'a [Value]> {
    json.as_array().map(Vec::as_slice).ok_or_else(|| expected(what, "a list", json))
}

fn expected(what: &str, wanted: &str, found: &Value) -> Error {
    Error::invalid(format!("{what} must be {wanted}, not {}", shown(found)))
}

fn shown(json: &Value) -> String {
    format!("{:.64}", json.to_string())
}
