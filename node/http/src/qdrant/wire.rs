//! The JSON forms that several requests share.
//!
//! Every field of a request is of one of three kinds: it is used, it is a [`Hint`] that cannot
//! change an answer, or it is [`Refused`]. A field that no request declares is an error.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use clewdb_protocol::{Error, RawDocument, Result, Vectors, json};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, IgnoredAny, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Gives a type with several JSON forms its entry in the OpenAPI document.
macro_rules! described {
    ($type:ty, $description:literal) => {
        impl utoipa::ToSchema for $type {}

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                let any = utoipa::openapi::schema::SchemaType::AnyValue;
                let schema = utoipa::openapi::ObjectBuilder::new().schema_type(any);
                schema.description(Some($description)).into()
            }
        }
    };
}
pub(super) use described;

/// A tuning hint with no meaning here.
#[derive(Deserialize)]
pub(super) struct Hint(IgnoredAny);

described!(Hint, "A tuning hint, accepted and unused.");

/// A feature that ClewDB lacks. Only `{}` and `[]`, which ask for nothing, are read as one; the
/// error for anything else is given the field's name by its reader.
pub(super) struct Refused;

described!(Refused, "Not supported: leave it out.");

impl<'de> Deserialize<'de> for Refused {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match Value::deserialize(from)? {
            Value::Object(fields) if fields.is_empty() => Ok(Self),
            Value::Array(items) if items.is_empty() => Ok(Self),
            _ => Err(de::Error::custom("this feature is not supported; leave it out")),
        }
    }
}

/// Refuses `feature` if the request `asks` for it.
pub(super) fn refuse_if(asks: bool, feature: &str, remedy: &str) -> Result<()> {
    if asks {
        return Err(Error::unsupported(format!("{feature} is not supported; {remedy}")));
    }
    Ok(())
}

/// Refuses a `limit` of zero, and gives an absent one its default.
pub(super) fn limit_or_default(limit: Option<usize>) -> Result<usize> {
    match limit {
        Some(0) => Err(Error::invalid("limit is 0; use 1 or more")),
        limit => Ok(limit.unwrap_or(10)),
    }
}

/// A value whose JSON type says how to read it. Unlike an untagged enum it buffers nothing, and
/// keeps the error of the form that was meant.
pub(super) enum Shape<S, L, O> {
    Scalar(S),
    List(L),
    Object(O),
}

/// A form of a [`Shape`] that is not allowed.
pub(super) enum Never {}

impl<'de> Deserialize<'de> for Never {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(de::Error::custom("the value is of the wrong JSON type"))
    }
}

impl<'de, S, L, O> Deserialize<'de> for Shape<S, L, O>
where
    S: Deserialize<'de>,
    L: Deserialize<'de>,
    O: Deserialize<'de>,
{
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(ByType(PhantomData))
    }
}

struct ByType<T>(PhantomData<T>);

macro_rules! scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Self::Value, E> {
            S::deserialize(value.into_deserializer()).map(Shape::Scalar)
        }
    )+};
}

impl<'de, S, L, O> Visitor<'de> for ByType<Shape<S, L, O>>
where
    S: Deserialize<'de>,
    L: Deserialize<'de>,
    O: Deserialize<'de>,
{
    type Value = Shape<S, L, O>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value other than null")
    }

    scalars!(visit_bool: bool, visit_u64: u64, visit_i64: i64, visit_f64: f64, visit_str: &str);

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        L::deserialize(SeqAccessDeserializer::new(items)).map(Shape::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Self::Value, A::Error> {
        O::deserialize(MapAccessDeserializer::new(fields)).map(Shape::Object)
    }
}

const ONLY_DENSE: &str =
    "sparse vectors, multivectors and inference are not supported; send a list of numbers";

/// Stands where a vector that is not dense would.
pub(super) enum NotDense {}

impl<'de> Deserialize<'de> for NotDense {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(de::Error::custom(ONLY_DENSE))
    }
}

type Element = Shape<f32, NotDense, NotDense>;

/// A dense vector.
#[derive(Deserialize)]
#[serde(from = "Shape<NotDense, Vec<Element>, NotDense>")]
pub(super) struct Dense(pub(super) Vec<f32>);

impl From<Shape<NotDense, Vec<Element>, NotDense>> for Dense {
    fn from(Shape::List(elements): Shape<NotDense, Vec<Element>, NotDense>) -> Self {
        Self(elements.into_iter().map(|Shape::Scalar(number)| number).collect())
    }
}

/// Something given for the default vector, as a list, or for each of the vectors, by name.
pub(super) type ByVector<T> = Shape<Never, T, BTreeMap<String, T>>;

impl<T> ByVector<T> {
    pub(super) fn named(self) -> BTreeMap<String, T> {
        match self {
            Self::List(default) => [(String::new(), default)].into(),
            Self::Object(named) => named,
        }
    }
}

/// The vectors of one point.
pub(super) struct PointVectors(pub(super) Vectors);

described!(PointVectors, "A list of numbers, or an object of such lists by vector name.");

impl<'de> Deserialize<'de> for PointVectors {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let vectors = ByVector::<Dense>::deserialize(from)?;
        if let Shape::List(_) = vectors {
            json::charge(RawDocument::vectors_overhead(1))?;
        }
        Ok(Self(vectors.named().into_iter().map(|(name, Dense(vector))| (name, vector)).collect()))
    }
}
