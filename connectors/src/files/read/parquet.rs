//! The batches of a Parquet file, in Arrow types that a table takes.

use std::fs::File;
use std::sync::Arc;

use freshetdb::SqlType;
use freshetdb::arrow::array::{Array, ArrayRef, RecordBatch, StringBuilder};
use freshetdb::arrow::compute::cast;
use freshetdb::arrow::datatypes::{DataType, Field, FieldRef};
use freshetdb::arrow::json::writer::{EncoderOptions, make_encoder};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::ConvertedType;

use super::panics::catching;
use crate::files::{FileError, Result};

/// In a field's metadata, the type of its values or elements, where it is one of [`TAGGED`].
pub const TAG: &str = "freshet.type";

/// The types that Parquet lacks, or that few of its readers know. They are written as text, and GEOMETRY as WKB.
pub const TAGGED: [SqlType; 5] =
    [SqlType::Numeric, SqlType::Interval, SqlType::Uuid, SqlType::Json, SqlType::Geometry];

const BATCH_ROWS: i64 = 16_384;
const BATCH_BYTES: i64 = 16 << 20;

pub struct Parquet {
    pub names: Vec<String>,
    pub types: Vec<SqlType>,
    pub rows: u64,
    read_rows: u64,
    batches: ParquetRecordBatchReader,
}

impl Parquet {
    pub fn open(file: File) -> Result<Self> {
        catching(|| Self::of_footer(file)).map_err(damaged)?
    }

    fn of_footer(file: File) -> Result<Self> {
        let builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(unreadable)?;
        // The Arrow reader would drop its months.
        let mut leaves = builder.parquet_schema().columns().iter();
        if let Some(leaf) = leaves.find(|leaf| leaf.converted_type() == ConvertedType::INTERVAL) {
            let refusal =
                FileError::new("Parquet's own INTERVAL is not supported. Write it as text");
            return Err(refusal.in_column(&leaf.path().string()));
        }
        let (fields, metadata) = (builder.schema().fields(), builder.metadata());
        let stored = builder.parquet_schema().root_schema().get_fields();
        let is_json = |place: usize| {
            stored
                .get(place)
                .is_some_and(|it| it.get_basic_info().converted_type() == ConvertedType::JSON)
        };
        let sql_type = |(place, field): (usize, &FieldRef)| match is_json(place) {
            true => SqlType::Json,
            false => tagged(field).or_else(|| holding(field.data_type())).unwrap_or(SqlType::Json),
        };
        let widest = metadata
            .row_groups()
            .iter()
            .map(|group| group.total_byte_size() / group.num_rows().max(1))
            .max();
        let batch_rows = (BATCH_BYTES / widest.unwrap_or(1).max(1)).clamp(1, BATCH_ROWS);
        Ok(Self {
            names: fields.iter().map(|field| field.name().clone()).collect(),
            types: fields.iter().enumerate().map(sql_type).collect(),
            rows: metadata.file_metadata().num_rows().max(0).cast_unsigned(),
            read_rows: 0,
            batches: builder.with_batch_size(batch_rows as usize).build().map_err(unreadable)?,
        })
    }

    pub fn read(&mut self) -> Result<Option<RecordBatch>> {
        let batch = catching(|| self.batches.next()).map_err(damaged)?;
        let Some(batch) = batch.transpose().map_err(unreadable)? else {
            return match (self.rows, self.read_rows) {
                (listed, read) if listed == read => Ok(None),
                (listed, read) => Err(damaged(format!("it lists {listed} rows, and gave {read}"))),
            };
        };
        self.read_rows += batch.num_rows() as u64;
        Ok(Some(batch))
    }
}

fn unreadable(cause: impl std::fmt::Display) -> FileError {
    FileError::new(format!("the file cannot be read as Parquet: {cause}"))
}

fn damaged(sign: String) -> FileError {
    unreadable(format!("it is damaged ({sign})"))
}

fn tagged(field: &Field) -> Option<SqlType> {
    let tag = field.metadata().get(TAG)?;
    let scalar = TAGGED.into_iter().find(|it| it.to_string() == **tag)?;
    if matches!(field.data_type(), DataType::List(_)) { scalar.array().ok() } else { Some(scalar) }
}

/// The type that holds an Arrow type's values, unless only JSON does.
fn holding(data_type: &DataType) -> Option<SqlType> {
    use DataType::*;
    Some(match data_type {
        UInt64 => SqlType::decimal(20, 0).ok()?,
        integer if integer.is_integer() => SqlType::Integer,
        float if float.is_floating() => SqlType::Float,
        Boolean => SqlType::Boolean,
        Utf8 | LargeUtf8 | Utf8View | Null => SqlType::Text,
        FixedSizeBinary(16) => SqlType::Uuid,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => SqlType::Bytes,
        Timestamp(_, None) => SqlType::Timestamp,
        Timestamp(_, Some(_)) => SqlType::TimestampTz,
        Date32 | Date64 => SqlType::Date,
        Time32(_) | Time64(_) => SqlType::Time,
        Interval(_) | Duration(_) => SqlType::Interval,
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            SqlType::decimal(*precision, scale.cast_unsigned()).unwrap_or(SqlType::Numeric)
        }
        FixedSizeList(item, len) if *item.data_type() == Float32 => {
            SqlType::vector(usize::try_from(*len).ok()?).ok()?
        }
        List(item) | LargeList(item) | FixedSizeList(item, _) => {
            holding(item.data_type())?.array().ok()?
        }
        Dictionary(_, values) => holding(values)?,
        _ => return None,
    })
}

/// A column in a form that the database converts to `to`.
pub fn admissible(array: &ArrayRef, to: SqlType) -> Result<ArrayRef> {
    let Some(from) = holding(array.data_type()) else { return as_json(array) };
    Ok(match (from, to) {
        (SqlType::Array(_) | SqlType::Vector { .. }, SqlType::Json) => as_json(array)?,
        // WKB, which as BYTES would reach a server in the wrong text.
        (SqlType::Bytes, SqlType::Geometry) => cast(array, &to.arrow_type())?,
        _ if *array.data_type() == DataType::UInt64 => cast(array, &from.arrow_type())?,
        _ => array.clone(),
    })
}

/// Each value as the text of a JSON document.
pub fn as_json(array: &ArrayRef) -> Result<ArrayRef> {
    let field = Arc::new(Field::new("", array.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(&field, array.as_ref(), &options)?;
    let (mut documents, mut document) = (StringBuilder::new(), Vec::new());
    for row in 0..array.len() {
        if encoder.is_null(row) {
            documents.append_null();
        } else {
            document.clear();
            encoder.encode(row, &mut document);
            documents.append_value(String::from_utf8_lossy(&document));
        }
    }
    Ok(Arc::new(documents.finish()))
}

#[cfg(test)]
mod tests {
    use freshetdb::Database;
    use freshetdb::arrow::array::{
        IntervalYearMonthArray, LargeStringArray, StructArray, UInt64Array,
    };
    use parquet::arrow::ArrowWriter;

    use super::*;
    use crate::Import;

    fn imported(array: ArrayRef) -> Result<String> {
        let (batch, mut file) = (RecordBatch::try_from_iter([("x", array)])?, Vec::new());
        let mut writer = ArrowWriter::try_new(&mut file, batch.schema(), None).unwrap();
        writer.write(&batch).and_then(|()| writer.close()).unwrap();
        let db = Database::open("memory://")?;
        Import::new().run(&db, "t", &file[..])?;
        Ok(format!(
            "{} {}",
            db.table("t")?.unwrap().columns()[0].sql_type(),
            db.query_one::<String>("SELECT x FROM t", ())?
        ))
    }

    #[test]
    fn types_that_we_never_write_are_kept_whole_or_refused() {
        let large: ArrayRef = Arc::new(UInt64Array::from(vec![u64::MAX]));
        let text: ArrayRef = Arc::new(LargeStringArray::from(vec!["a"]));
        let nested = Arc::new(StructArray::try_from(vec![("s", text.clone())]).unwrap());
        assert_eq!(imported(large).unwrap(), "DECIMAL(20,0) 18446744073709551615");
        assert_eq!(imported(text).unwrap(), "TEXT a");
        assert_eq!(imported(nested).unwrap(), r#"JSON {"s":"a"}"#);
        let refusal = imported(Arc::new(IntervalYearMonthArray::from(vec![1]))).unwrap_err();
        assert!(refusal.to_string().contains("INTERVAL is not supported"));
    }
}
