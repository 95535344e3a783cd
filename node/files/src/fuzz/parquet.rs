//! A small Parquet file with a column of each kind.

use std::sync::Arc;

use parquet::data_type::{ByteArrayType, DataType, FloatType, Int32Type, Int64Type};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;

const SCHEMA: &str = "message rows {
    required int64 id;
    optional binary title (STRING);
    required int64 seen (TIMESTAMP(NANOS, true));
    required int32 day (DATE);
    required int32 price (DECIMAL(6, 2));
    required float weight;
    optional group embedding (LIST) { repeated group list { required float element; } }
}";

fn column<T: DataType>(
    group: &mut SerializedRowGroupWriter<'_, Vec<u8>>,
    values: &[T::T],
    definitions: Option<&[i16]>,
    repetitions: Option<&[i16]>,
) {
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<T>().write_batch(values, definitions, repetitions).unwrap();
    column.close().unwrap();
}

/// Two rows, the second with no title and no vector.
pub fn sample() -> Vec<u8> {
    let schema = Arc::new(parse_message_type(SCHEMA).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    column::<Int64Type>(&mut group, &[1, 9_007_199_254_740_993], None, None);
    column::<ByteArrayType>(&mut group, &["Café".into()], Some(&[1, 0]), None);
    column::<Int64Type>(&mut group, &[86_400_000_000_001; 2], None, None);
    column::<Int32Type>(&mut group, &[365; 2], None, None);
    column::<Int32Type>(&mut group, &[1250; 2], None, None);
    column::<FloatType>(&mut group, &[0.1; 2], None, None);
    column::<FloatType>(&mut group, &[0.1, -2.0], Some(&[2, 2, 0]), Some(&[0, 1, 0]));
    group.close().unwrap();
    writer.into_inner().unwrap()
}
