//! A file whose format is known, alone or paired row by row with a file of vectors.

use std::path::Path;

use clewdb_protocol::{Error, Result};

use super::fvecs::FvecsReader;
use super::input::{Input, Pass, read_failure, read_up_to};
use super::json::{Framing, JsonReader};
use super::layout::Layout;
use super::table::TableReader;
use super::text::Text;
use super::{Cell, Format, ReadArgs, Reader, Row, npy};

/// Enough for two of the longest `.fvecs` vectors, and for a table's first rows.
const SAMPLE_BYTES: usize = 1 << 20;
/// Column names that mark a line as the header.
const USUAL_NAMES: [&str; 5] = ["id", "key", "text", "vector", "embedding"];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Json(Framing),
    Table(Layout),
    Parquet,
    Npy,
    Fvecs,
}

/// Rows that can be read several times. Its methods block, and its errors name the file.
pub struct Source {
    name: String,
    input: Input,
    kind: Kind,
    args: ReadArgs,
    spellings: Vec<String>,
    vectors: Option<Box<Source>>,
}

impl Source {
    /// Opens `path`, or standard input for `-`. `spellings` are the fields that the user has named.
    pub fn open(path: &Path, args: &ReadArgs, spellings: Vec<String>) -> Result<Self> {
        let name = match path.to_str() {
            Some("-") => "standard input".to_owned(),
            _ => path.display().to_string(),
        };
        let open = || {
            let mut input = Input::open(path)?;
            let kind = detect(&mut input, path, args, &spellings)?;
            Ok((input, kind))
        };
        let (input, kind) = open().map_err(|error: Error| error.about(&name))?;
        Ok(Self { name, input, kind, args: args.clone(), spellings, vectors: None })
    }

    /// Opens a `.npy` or `.fvecs` file.
    pub fn open_vectors(path: &Path) -> Result<Self> {
        let source = Self::open(path, &ReadArgs::default(), Vec::new())?;
        if !source.is_vectors() {
            let cause = Error::invalid("wrong format: vectors must be in a .npy or .fvecs file");
            return Err(cause.about(source.name));
        }
        Ok(source)
    }

    /// Gives each row the vector in the same row of `vectors`.
    pub fn paired_with(self, vectors: &Path) -> Result<Self> {
        if self.is_vectors() {
            let cause = Error::invalid("this holds vectors already, so it takes no second file");
            return Err(cause.about(self.name));
        }
        Ok(Self { vectors: Some(Box::new(Self::open_vectors(vectors)?)), ..self })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn skips_bad_rows(&self) -> bool {
        self.args.skip_bad_rows
    }

    /// Whether a preview sees every row.
    pub fn is_whole(&self) -> bool {
        self.input.is_whole() && self.vectors.as_ref().is_none_or(|vectors| vectors.is_whole())
    }

    /// The delimiter, if it is a table.
    pub fn delimiter(&self) -> Option<u8> {
        match self.kind {
            Kind::Table(layout) => Some(layout.dialect.delimiter),
            _ => None,
        }
    }

    /// Whether it holds nothing but vectors.
    pub fn is_vectors(&self) -> bool {
        matches!(self.kind, Kind::Npy | Kind::Fvecs)
    }

    /// The same for the same content, however it is named or compressed.
    pub fn fingerprint(&mut self) -> Result<String> {
        self.input.fingerprint().map_err(|error| error.about(&self.name))
    }

    /// What was left out or renamed, which the user should hear of.
    pub fn notes(&mut self) -> Result<Vec<String>> {
        let Kind::Table(layout) = self.kind else { return Ok(Vec::new()) };
        let table = self.table(layout, Pass::Preview).map_err(|error| error.about(&self.name))?;
        let mut notes = Vec::new();
        if layout.has_title {
            let line = layout.first_line;
            notes.push(format!("line {line} is the header; what is above it is left out"));
        }
        let renamed = table.renamed().take(8).map(|(from, to)| format!("{from:?} as {to:?}"));
        let renamed = renamed.collect::<Vec<_>>().join(", ");
        if !renamed.is_empty() {
            notes.push(format!(
                "columns are stored under plain names (see --keep-names): {renamed}"
            ));
        }
        Ok(notes)
    }

    /// The rows, from the first. Nothing follows an error.
    pub fn rows(&mut self, pass: Pass) -> Result<impl Iterator<Item = Result<Row>> + use<>> {
        let mut rows = self.counted(pass)?;
        let mut vectors = self.vectors.as_mut().map(|vectors| vectors.counted(pass)).transpose()?;
        // The preview of a pipe ends in an error. The final pass meets any real one again.
        let ends_early = pass == Pass::Preview && !self.is_whole();
        let mut ended = false;
        Ok(std::iter::from_fn(move || {
            let next = if ended { Ok(None) } else { next_pair(&mut rows, vectors.as_mut()) };
            ended = !matches!(next, Ok(Some(_)));
            next.transpose().filter(|next| next.is_ok() || !ends_early)
        }))
    }

    fn counted(&mut self, pass: Pass) -> Result<Counted> {
        let reader = self.reader(pass).map_err(|error| error.about(&self.name))?;
        Ok(Counted { name: self.name.clone(), reader, count: 0 })
    }

    fn reader(&mut self, pass: Pass) -> Result<Box<dyn Reader>> {
        Ok(match self.kind {
            Kind::Json(framing) => Box::new(JsonReader::new(self.text(pass)?, framing)),
            Kind::Table(layout) => Box::new(self.table(layout, pass)?),
            Kind::Npy => npy::open(&mut self.input, pass)?,
            Kind::Fvecs => Box::new(FvecsReader::new(self.input.stream(pass)?)),
            #[cfg(feature = "parquet")]
            Kind::Parquet => Box::new(super::parquet::ParquetReader::new(self.input.seekable()?)?),
            #[cfg(not(feature = "parquet"))]
            Kind::Parquet => {
                return Err(Error::unsupported("this program was built without `parquet`"));
            }
        })
    }

    fn table(&mut self, layout: Layout, pass: Pass) -> Result<TableReader> {
        TableReader::new(self.text(pass)?, layout, &self.args, &self.spellings)
    }

    fn text(&mut self, pass: Pass) -> Result<Text> {
        Ok(Text::new(self.input.stream(pass)?, self.args.encoding))
    }
}

fn detect(input: &mut Input, path: &Path, args: &ReadArgs, spellings: &[String]) -> Result<Kind> {
    let head = input.head(SAMPLE_BYTES)?;
    if head.is_empty() {
        return Err(Error::invalid("there are no rows: it is empty"));
    }
    let named = if args.format.is_some() { args.format } else { Format::named(path)? };
    let binary = if args.format.is_some() { named } else { Format::binary(&head, named)? };
    match binary {
        Some(Format::Parquet) => return Ok(Kind::Parquet),
        Some(Format::Npy) => return Ok(Kind::Npy),
        Some(Format::Fvecs) => return Ok(Kind::Fvecs),
        _ => {}
    }
    let text = Text::new(input.stream(Pass::Preview)?, args.encoding);
    let sample = read_up_to(text, SAMPLE_BYTES).map_err(read_failure)?;
    if sample.trim_ascii().is_empty() {
        return Err(Error::invalid("there are no rows: it is blank"));
    }
    match if args.format.is_some() { named } else { Format::textual(&sample, named)? } {
        Some(Format::Json) => Ok(Kind::Json(Framing::of(&sample))),
        format => {
            let expected = [spellings, &USUAL_NAMES.map(String::from)].concat();
            Layout::detect(&sample, format, args, &expected).map(Kind::Table)
        }
    }
}

struct Counted {
    name: String,
    reader: Box<dyn Reader>,
    count: u64,
}

impl Counted {
    fn next(&mut self) -> Result<Option<Row>> {
        let row = self.reader.next_row().map_err(|error| error.about(&self.name))?;
        let row = row.map(|row| Row { number: self.count, ..row });
        self.count += u64::from(row.is_some());
        Ok(row)
    }
}

fn next_pair(rows: &mut Counted, vectors: Option<&mut Counted>) -> Result<Option<Row>> {
    let row = rows.next()?;
    let Some(vectors) = vectors else { return Ok(row) };
    let paired = vectors.next()?.and_then(|row| match row.fields.ok()?.pop()? {
        (_, Cell::Floats(vector)) => Some(vector),
        _ => None,
    });
    if row.is_some() == paired.is_some() {
        return Ok(row.map(|row| Row { paired, ..row }));
    }
    let longer = if row.is_some() { &mut *rows } else { &mut *vectors };
    while longer.next()?.is_some() {}
    Err(Error::invalid(format!(
        "{} has {} rows but {} has {} vectors; they are paired row by row, so the counts must match",
        rows.name, rows.count, vectors.name, vectors.count
    )))
}
