//! Whether vectors fit a collection's schema. Front ends and the engine refuse in the same words.

use crate::limits::first_not_finite;
use crate::model::raw::about;
use crate::{Error, Metric, RawDocument, Result, Schema, VectorSpec};

/// Refuses a document whose vectors do not fit the schema.
pub fn check(schema: &Schema, document: &RawDocument) -> Result<()> {
    let checked = document.vectors.iter().try_for_each(|(name, vector)| {
        check_vector(schema, name, vector)?;
        Ok(())
    });
    checked.map_err(|error| about(&document.id, error))
}

/// Refuses a vector that the schema has no place for, or that its metric cannot compare.
pub fn check_vector<'a>(schema: &'a Schema, name: &str, vector: &[f32]) -> Result<&'a VectorSpec> {
    let Some(spec) = schema.vectors.get(name) else {
        let known: Vec<_> = schema.vectors.keys().map(|name| describe(name)).collect();
        return Err(Error::invalid(match known.as_slice() {
            [] => {
                "the collection has no vectors; give it a dimension to store or search them".into()
            }
            known => {
                format!("{} is not in the collection; use {}", describe(name), known.join(" or "))
            }
        }));
    };
    let fault = if vector.len() != spec.dim {
        format!("has {} dimensions, and the collection expects {}", vector.len(), spec.dim)
    } else if let Some((_, number)) = first_not_finite(vector) {
        format!("holds {number}; every number must be finite")
    } else if spec.metric == Metric::Cosine && vector.iter().all(|&number| number == 0.0) {
        "is all zero, so it has no cosine; leave it out, or use the dot or l2 metric".into()
    } else {
        return Ok(spec);
    };
    Err(Error::invalid(format!("{} {fault}", describe(name))))
}

fn describe(name: &str) -> String {
    if name.is_empty() { "the default vector".into() } else { format!("the vector {name:?}") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Document, ErrorKind};

    #[test]
    fn a_vector_that_cannot_be_compared_is_refused_naming_the_id() {
        let schema = Schema::new().vector(2, Metric::Cosine);
        let paper = || Document::new("p1");
        for (document, cause) in [
            (paper().vector([f32::NAN, 1.0]), "NaN"),
            (paper().vector([1.0, f32::INFINITY]), "inf"),
            (paper().vector([1.0]), "has 1 dimensions, and the collection expects 2"),
            (paper().vector([0.0, -0.0]), "all zero"),
            (paper().named_vector("image", [1.0, 1.0]), "\"image\" is not in the collection"),
        ] {
            let error = check(&schema, &document.try_into().unwrap()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Invalid);
            assert!(error.message().starts_with("document \"p1\": "), "{error}");
            assert!(error.message().contains(cause), "{error}");
        }
        assert_eq!(check(&schema, &paper().try_into().unwrap()), Ok(()));
        assert_eq!(
            check(&Schema::new().vector(1, Metric::L2), &paper().vector([0.0]).try_into().unwrap()),
            Ok(())
        );
    }
}
