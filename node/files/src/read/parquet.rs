//! Parquet rows, with their types turned into JSON's. It holds a page of each column at a time.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use chrono::{DateTime, SecondsFormat, Utc};
use clewdb_protocol::{Error, Result};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use serde_json::Value;

use super::pages::CheckedPages;
use super::{Cell, Place, Reader, Row};

/// Rows decoded at a time. The library's 1,024 are too many for long vectors.
const BATCH_ROWS: usize = 64;
/// Decimal digits that a 64-bit float always keeps.
const EXACT_DIGITS: usize = 15;

pub(super) struct ParquetReader {
    rows: RowIter<'static>,
    /// Each column's declared type, for those that the library hands over as plain bits.
    types: Vec<Option<LogicalType>>,
    read: u64,
}

impl ParquetReader {
    pub(super) fn new(file: File) -> Result<Self> {
        guarded(|| {
            let reader = SerializedFileReader::new(CheckedPages::new(file)?)?;
            let columns = reader.metadata().file_metadata().schema().get_fields().iter();
            let types = columns.map(|column| column.get_basic_info().logical_type_ref().cloned());
            let types = types.collect();
            let rows = RowIter::from_file_into(Box::new(reader)).with_batch_size(BATCH_ROWS);
            Ok(Self { rows, types, read: 0 })
        })
    }
}

impl Reader for ParquetReader {
    fn next_row(&mut self) -> Result<Option<Row>> {
        self.read += 1;
        let place = Place::Row(self.read);
        let fields = guarded(|| {
            Ok(self.rows.next().transpose()?.map(|row| {
                let columns = row.into_columns().into_iter().zip(&self.types);
                columns
                    .filter(|((_, field), _)| !matches!(field, Field::Null))
                    .map(|((name, field), declared)| (name, cell(&field, declared.as_ref())))
                    .collect()
            }))
        });
        Ok(fields.map_err(|error| error.about(place))?.map(|fields| Row::new(place, Ok(fields))))
    }
}

/// The library panics on some damaged files and on types that it lacks.
fn guarded<T>(read: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    let cause = match catch_unwind(AssertUnwindSafe(read)) {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "the decoder gave up".to_owned(),
    };
    Err(Error::invalid(format!(
        "the file is damaged or cut short, or its format is not Parquet ({:.200})",
        cause.escape_debug().to_string()
    )))
}

fn cell(field: &Field, declared: Option<&LogicalType>) -> Cell {
    match (field, declared) {
        (Field::ListInternal(list), _) if list.len() > 0 => {
            let floats = list.elements().iter().map(|element| match element {
                Field::Float(number) => Some(*number),
                Field::Float16(number) => Some(number.to_f32()),
                _ => None,
            });
            floats.collect::<Option<_>>().map_or_else(|| Cell::Typed(value(field)), Cell::Floats)
        }
        (Field::Long(nanos), Some(LogicalType::Timestamp(stamp)))
            if stamp.unit == TimeUnit::NANOS =>
        {
            Cell::Typed(instant(Some(DateTime::from_timestamp_nanos(*nanos))))
        }
        (Field::Bytes(bytes), Some(LogicalType::Uuid)) => {
            let digits = bytes.data().iter().enumerate().map(|(at, byte)| {
                format!("{}{byte:02x}", if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" })
            });
            Cell::Typed(digits.collect::<String>().into())
        }
        _ => Cell::Typed(value(field)),
    }
}

fn value(field: &Field) -> Value {
    let time = |at: Option<DateTime<Utc>>| at.map(|at| at.time().to_string()).into();
    match field {
        Field::Null => Value::Null,
        Field::Bool(truth) => (*truth).into(),
        Field::Byte(number) => (*number).into(),
        Field::Short(number) => (*number).into(),
        Field::Int(number) => (*number).into(),
        Field::Long(number) => (*number).into(),
        Field::UByte(number) => (*number).into(),
        Field::UShort(number) => (*number).into(),
        Field::UInt(number) => (*number).into(),
        Field::ULong(number) => (*number).into(),
        Field::Float16(number) => number.to_f64().into(),
        Field::Float(number) => crate::number::from_f32(*number),
        Field::Double(number) => (*number).into(),
        Field::Decimal(_) => decimal(field.to_string().trim_end_matches('.')),
        Field::Str(text) => text.as_str().into(),
        Field::Bytes(bytes) => match str::from_utf8(bytes.data()) {
            Ok(text) => text.into(),
            Err(_) => BASE64_STANDARD.encode(bytes.data()).into(),
        },
        Field::Date(days) => DateTime::from_timestamp(i64::from(*days) * 86_400, 0)
            .map(|midnight| midnight.date_naive().to_string())
            .into(),
        Field::TimeMillis(millis) => time(DateTime::from_timestamp_millis(i64::from(*millis))),
        Field::TimeMicros(micros) => time(DateTime::from_timestamp_micros(*micros)),
        Field::TimestampMillis(millis) => instant(DateTime::from_timestamp_millis(*millis)),
        Field::TimestampMicros(micros) => instant(DateTime::from_timestamp_micros(*micros)),
        Field::Group(row) => {
            row.get_column_iter().map(|(name, field)| (name.clone(), value(field))).collect()
        }
        Field::ListInternal(list) => list.elements().iter().map(value).collect(),
        Field::MapInternal(map) => {
            let name = |key| match value(key) {
                Value::String(text) => text,
                other => other.to_string(),
            };
            map.entries().iter().map(|(key, field)| (name(key), value(field))).collect()
        }
    }
}

/// A number where that keeps every digit, else text.
fn decimal(text: &str) -> Value {
    let digits = text.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
    match serde_json::from_str::<serde_json::Number>(text) {
        Ok(number) if !number.is_f64() || digits <= EXACT_DIGITS => number.into(),
        _ => text.into(),
    }
}

fn instant(at: Option<DateTime<Utc>>) -> Value {
    at.map(|at| at.to_rfc3339_opts(SecondsFormat::AutoSi, true)).into()
}
