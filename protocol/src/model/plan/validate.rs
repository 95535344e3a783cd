//! Checks every limit of a query that needs no schema.
//!
//! The stages are counted on the way down, so a tree of any depth or breadth is refused after a
//! bounded walk, and the executor's recursion and its number of candidates are bounded too.

use super::{Fusion, Prefetch, Sort};
use crate::model::document::{json_size, validate_vector};
use crate::{Error, Filter, Query, Ranking, Result, Target, limits};

/// What the stages that have been checked add up to.
#[derive(Default)]
struct Totals {
    stages: usize,
    /// The size of the copies of filters that prefetches inherit.
    inherited_bytes: usize,
    bytes: usize,
}

impl Query {
    /// Returns the query's size.
    pub(crate) fn validate(&self) -> Result<usize> {
        let mut totals = Totals::default();
        totals.add(self, 0)?;
        Ok(totals.bytes + totals.inherited_bytes)
    }
}

impl Totals {
    /// Checks `stage` and all below it. The filters above it take `inherited` bytes.
    fn add(&mut self, stage: &Query, inherited: usize) -> Result<()> {
        limits::check_count("the number of rankings", stage.rankings.len(), limits::RANKINGS)?;
        self.stages += stage.rankings.len().max(1);
        limits::check_count("the number of a query's stages", self.stages, limits::STAGES)?;
        self.inherited_bytes += inherited;
        let what = "the filter, counted once for each prefetch below it,";
        limits::check_bytes(what, self.inherited_bytes, limits::VALUE_BYTES)?;

        check_steps(stage)?;
        stage.filter.iter().try_for_each(Filter::validate)?;
        let filter_bytes = stage.filter.as_ref().map_or(0, json_size);
        self.bytes +=
            filter_bytes + stage.rankings.iter().map(check_ranking).sum::<Result<usize>>()?;
        if let Some(Sort::Field(order)) = &stage.sort {
            self.bytes += order.validate()?;
        }
        for Prefetch { query, weight } in &stage.prefetches {
            check_weight(*weight)?;
            if query.with_vectors {
                return Err(Error::invalid(
                    "a prefetch returns no vectors; ask for them on the query above it",
                ));
            }
            self.add(query, inherited + filter_bytes)?;
        }
        Ok(())
    }
}

/// Checks that the steps of one stage fit together.
fn check_steps(stage: &Query) -> Result<()> {
    let (ranks, sorts) = (!stage.rankings.is_empty(), stage.sort.is_some());
    if !ranks && !sorts && stage.prefetches.is_empty() {
        return Err(Error::invalid(
            "a search needs a text, a vector or both, or else an order or a prefetch",
        ));
    }
    if sorts && ranks {
        return Err(Error::invalid(
            "a query has an order and also a text or a vector; move one of them into a prefetch",
        ));
    }
    if sorts && stage.min_score.is_some() {
        return Err(Error::invalid("an order gives no scores, so it takes no minimum score"));
    }
    if !ranks && (stage.exact || stage.ef.is_some()) {
        return Err(Error::invalid(
            "exact and ef apply to a query's own vector; set them on the prefetch that has it",
        ));
    }
    if (sorts || stage.rankings.len() == 1) && stage.fusion != Fusion::default() {
        return Err(Error::invalid(
            "a fusion needs several rankings, or prefetches and no ranking or order",
        ));
    }
    if (ranks || sorts) && stage.prefetches.iter().any(|prefetch| prefetch.weight != 1.0) {
        return Err(Error::invalid(
            "a prefetch's weight counts only where prefetches are fused, and this query ranks or \
             orders them itself",
        ));
    }
    let hits = stage.offset.saturating_add(stage.limit);
    limits::check_count("k (the offset plus the limit)", hits, limits::HITS)?;
    limits::check_count("ef", stage.ef.unwrap_or(0), limits::EF)?;
    if stage.min_score.is_some_and(f32::is_nan) {
        return Err(Error::invalid("the minimum score must be a number"));
    }
    stage.fusion.validate()?;
    match (stage.mmr, &stage.rankings[..]) {
        (None, _) => Ok(()),
        (Some(mmr), [Ranking { target: Target::Vector { vector, .. }, .. }]) => {
            mmr.validate(hits, vector.len())
        }
        (Some(_), _) => Err(Error::invalid(
            "mmr needs one vector and no text; move the other rankings into a prefetch",
        )),
    }
}

/// Returns the ranking's size.
fn check_ranking(Ranking { target, weight }: &Ranking) -> Result<usize> {
    check_weight(*weight)?;
    match target {
        Target::Vector { vector, .. } => {
            validate_vector(vector).map_err(|error| error.about("the query"))
        }
        Target::Text { text, .. } => {
            limits::check_bytes("the query's text", text.len(), limits::QUERY_TEXT_BYTES)?;
            Ok(text.len())
        }
    }
}

fn check_weight(weight: impl Copy + Into<f64> + std::fmt::Display) -> Result<()> {
    match (0.0..f64::INFINITY).contains(&weight.into()) {
        true => Ok(()),
        false => Err(Error::invalid(format!("a weight is {weight}; use zero or more"))),
    }
}
