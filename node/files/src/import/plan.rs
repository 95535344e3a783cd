//! Decides what each field is, from the flags, the survey and the collection. It never guesses
//! between two readings: it names the flag that settles them.

use std::collections::HashMap;

use clewdb_protocol::filter::FieldPath;
use clewdb_protocol::{Error, Result};

use super::ImportArgs;
use super::column::ColumnType;
use super::survey::Survey;
use super::target::Target;
use crate::nested::{ID, VECTOR};
use crate::read::{excerpt, loose};
use crate::vector::is_named_as_vector;

/// Beside a longer list that is named as a vector, one below this is a coordinate or a box.
const SHORT_LIST: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ids {
    Field(String),
    Numbered { from: u64 },
}

impl Ids {
    pub fn field(&self) -> Option<&str> {
        match self {
            Self::Field(name) => Some(name),
            Self::Numbered { .. } => None,
        }
    }
}

#[derive(Debug)]
pub struct Plan {
    pub ids: Ids,
    pub vector_field: Option<String>,
    /// The collection's name for the rows' vectors.
    pub vector_name: String,
    /// The length of most of the vectors in `vector_field`.
    pub usual_dim: Option<usize>,
    /// The `--text` fields, in the file's spelling.
    pub text: Vec<String>,
    /// The same as a schema writes them, with quotation marks around names such as `a.b`.
    pub text_paths: Vec<String>,
    /// A table's columns that are not text.
    pub types: HashMap<String, ColumnType>,
    /// The file's fields, for messages.
    pub listing: String,
}

impl Plan {
    pub fn new(
        args: &ImportArgs,
        survey: &Survey,
        target: &Target,
        delimiter: Option<u8>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let ids = ids(args, survey)?;
        let mut text = Vec::new();
        for wanted in &args.schema.text {
            let name = survey.find(wanted).unwrap_or(wanted).to_owned();
            if !text.contains(&name) {
                text.push(name);
            }
        }
        let text_paths = text.iter().map(|name| path_to(name, survey)).collect::<Result<_>>()?;
        let vector_name = args.vector_name.clone().unwrap_or_default();
        let dim = args.schema.dim.or(target.vectors().get(&vector_name).map(|spec| spec.dim));
        let vector_field = match &args.vector_field {
            Some(wanted) => Some(survey.require("--vector-field", wanted)?),
            None if args.no_vector || args.vectors.is_some() => None,
            None => {
                vector_field(survey, dim, |name| ids.field() != Some(name) && !text.contains(name))?
            }
        };
        let field = vector_field.as_ref().and_then(|name| survey.fields.get(name));
        let usual_dim = field.and_then(|field| field.usual_length());
        if args.vector_name.is_none() && (usual_dim.is_some() || args.vectors.is_some()) {
            target.check_default_vector()?;
        }
        let (types, listing) = (HashMap::new(), survey.listing());
        let mut plan =
            Self { ids, vector_field, vector_name, usual_dim, text, text_paths, types, listing };
        if let Some(delimiter) = delimiter {
            plan.type_columns(args, survey, target, delimiter, notes)?;
        }
        if let (Some(name), Some(dim), None) = (&plan.vector_field, usual_dim, &args.vector_field)
            && name != VECTOR
        {
            notes.push(format!("the field {name:?} is the vector, of {dim} numbers"));
        }
        let hoped_for = !args.no_vector && args.vectors.is_none() && survey.flat_rows > 0;
        let is_due = dim.is_some() || survey.fields.keys().any(|name| is_named_as_vector(name));
        if hoped_for && is_due && usual_dim.is_none() {
            notes.push("no field was seen to hold a vector (see --vector-field)".to_owned());
        }
        Ok(plan)
    }

    /// The field in which vectors were seen.
    pub fn found_vector(&self) -> Option<String> {
        self.usual_dim.and(self.vector_field.clone())
    }

    fn type_columns(
        &mut self,
        args: &ImportArgs,
        survey: &Survey,
        target: &Target,
        delimiter: u8,
        notes: &mut Vec<String>,
    ) -> Result<()> {
        let named = args.string_field.iter().map(|name| survey.require("--string-field", name));
        let mut untyped: Vec<String> = named.collect::<Result<_>>()?;
        untyped.extend(self.text.iter().chain(&self.vector_field).cloned());
        untyped.extend(self.ids.field().map(str::to_owned));
        let ids = self.ids.field().and_then(|name| survey.fields.get(name));
        notes.extend(ids.and_then(|field| field.column.remark_on_ids()));
        untyped.extend(target.string_fields().cloned());
        let columns = survey.fields.iter().filter(|(name, _)| !untyped.contains(name));
        let mut marks = columns.clone().filter_map(|(_, field)| field.column.evident_mark());
        let usual = marks.next().filter(|first| marks.all(|mark| mark == *first));
        for (name, field) in columns {
            match field.column.decide(name, args.decimal, usual, delimiter)? {
                ColumnType::Text => notes.extend(field.column.remark(name)),
                other => _ = self.types.insert(name.clone(), other),
            }
        }
        Ok(())
    }
}

/// A field of that very name comes before a path into nested ones.
fn path_to(name: &str, survey: &Survey) -> Result<String> {
    match name.parse::<FieldPath>() {
        Ok(path) if path.field() == name => Ok(name.to_owned()),
        _ if survey.fields.contains_key(name) => Ok(format!("\"{name}\"")),
        parsed => parsed.map(|_| name.to_owned()),
    }
}

fn ids(args: &ImportArgs, survey: &Survey) -> Result<Ids> {
    if let Some(wanted) = &args.id_field {
        return survey.require("--id-field", wanted).map(Ids::Field);
    }
    let exact = [ID, "_id"].into_iter().find(|name| survey.fields.contains_key(*name));
    let mut alike = survey.fields.keys().filter(|name| loose(name) == ID);
    let found = match (exact, alike.next(), alike.next()) {
        (None, Some(first), Some(second)) => {
            return Err(Error::invalid(format!(
                "either {first:?} or {second:?} could be the id; say which with --id-field"
            )));
        }
        (exact, first, _) => exact.or(first.map(String::as_str)),
    };
    match (found, args.id_offset) {
        (Some(name), Some(_)) => Err(Error::invalid(format!(
            "--id-offset numbers rows that have no id, but these have the field {name:?}"
        ))),
        (Some(name), None) => Ok(Ids::Field(name.to_owned())),
        // An export may go on in the flat form after the rows that a pipe let us see.
        (None, None) if survey.flat_rows == 0 => Ok(Ids::Field(ID.to_owned())),
        (None, None) if let (1, Some(name)) = (survey.flat_rows, &survey.inner_rows) => {
            let name = excerpt(name);
            Err(Error::invalid(format!(
                "this is one object, and the rows may be those in its field {name}; pipe them in \
                 from `jq '.[{name}]'`, or pass --id-offset 0 to store it as one document"
            )))
        }
        (None, from) => Ok(Ids::Numbered { from: from.unwrap_or(0) }),
    }
}

/// `dim` is the length that is wanted, where one is known.
fn vector_field(
    survey: &Survey,
    dim: Option<usize>,
    is_free: impl Fn(&String) -> bool,
) -> Result<Option<String>> {
    let mut candidates: Vec<(&str, usize)> = (survey.fields.iter())
        .filter(|(name, field)| is_free(name) && field.is_candidate(name))
        .filter_map(|(name, field)| Some((name.as_str(), field.usual_length()?)))
        .collect();
    let named = candidates.iter().filter(|(name, _)| is_named_as_vector(name));
    let shortest = named.map(|(_, length)| *length).max().unwrap_or(0).min(SHORT_LIST);
    let mut prefer = |is_better: &dyn Fn(&(&str, usize)) -> bool| {
        if candidates.iter().any(is_better) {
            candidates.retain(is_better);
        }
    };
    prefer(&|(name, _)| *name == VECTOR);
    prefer(&|(_, length)| Some(*length) == dim);
    prefer(&|(name, length)| is_named_as_vector(name) || *length >= shortest);
    match candidates[..] {
        // Rows that a pipe has yet to show may have one.
        [] => Ok((!survey.fields.contains_key(VECTOR)).then(|| VECTOR.to_owned())),
        [(name, _)] => Ok(Some(name.to_owned())),
        _ => {
            let shown = candidates.iter().take(SHORT_LIST);
            let shown = shown.map(|(name, length)| format!("{} ({length} numbers)", excerpt(name)));
            Err(Error::invalid(format!(
                "several fields could be the vector: {}; choose one with --vector-field, or pass \
                 --no-vector",
                shown.collect::<Vec<_>>().join(", ")
            )))
        }
    }
}
