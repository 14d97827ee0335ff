//! Rows as rkyv records, for logs and segments. A record is validated before it is read.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, StringArray,
    TimestampMicrosecondArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use rkyv::util::AlignedVec;
use rkyv::{Archive, Serialize, rancor};

use crate::data::{Batch, Cells, ColumnarBuffer, SqlType, Value};
use crate::{ChangeBatch, Error, RelationId, Result, RowId, Slot, error};

/// A type's place here is its number on disk.
const TYPES: [SqlType; 6] = {
    use SqlType::*;
    [Integer, Float, Boolean, Text, Timestamp, Date]
};

/// More rows than this are logged as columns, however they are held.
const MAX_ROWS_AS_ROWS: usize = 16;

#[derive(Archive, Serialize)]
struct ChangeRecord {
    before: Option<BatchRecord>,
    after: Option<BatchRecord>,
    slots: Numbers,
    row_ids: Numbers,
}

#[derive(Archive, Serialize)]
enum BatchRecord {
    Rows { types: Vec<u8>, values: Vec<ValueRecord> },
    Columns(Vec<ColumnRecord>),
}

#[derive(Archive, Serialize)]
enum ValueRecord {
    Null,
    Number(i64),
    Text(String),
}

#[derive(Archive, Serialize)]
struct ColumnRecord {
    sql_type: u8,
    /// A bit for each row, set if it is not NULL. Empty if none is.
    valid: Vec<u8>,
    /// The values, the bits of floats, or the lengths of texts.
    numbers: Numbers,
    text: Vec<u8>,
}

/// Numbers as their distances from the least, each in `width` bytes. This leaves LZ4 a fraction
/// of the bytes to read.
#[derive(Archive, Serialize)]
struct Numbers {
    least: i64,
    width: u8,
    distances: Vec<u8>,
}

fn malformed() -> Error {
    error!(Corrupt, "a record is malformed")
}

pub(crate) fn encode(change: &ChangeBatch) -> Result<AlignedVec> {
    let record = ChangeRecord {
        before: change.before.as_ref().map(BatchRecord::of),
        after: change.after.as_ref().map(BatchRecord::of),
        slots: Numbers::of(change.slots.iter().map(|slot| slot.0 as i64)),
        row_ids: Numbers::of(change.row_ids.iter().map(|id| id.0 as i64)),
    };
    rkyv::to_bytes::<rancor::BoxedError>(&record).map_err(|e| error!(Limit, "cannot log rows: {e}"))
}

pub(crate) fn decode(relation: RelationId, bytes: &[u8]) -> Result<ChangeBatch> {
    let record =
        rkyv::access::<ArchivedChangeRecord, rancor::Failure>(bytes).map_err(|_| malformed())?;
    let change = ChangeBatch {
        relation,
        before: record.before.as_ref().map(ArchivedBatchRecord::batch).transpose()?,
        after: record.after.as_ref().map(ArchivedBatchRecord::batch).transpose()?,
        slots: record.slots.unpack(|n| Slot(n as u64))?,
        row_ids: record.row_ids.unpack(|n| RowId(n as u64))?,
    };
    let rows = change.rows();
    let whole = change.weighted().all(|(batch, _)| batch.len() == rows)
        && [change.slots.len(), change.row_ids.len()].iter().all(|len| [0, rows].contains(len));
    if whole { Ok(change) } else { Err(malformed()) }
}

fn type_number(sql_type: SqlType) -> u8 {
    TYPES.iter().position(|&known| known == sql_type).expect("every type has a number") as u8
}

fn numbered_type(number: u8) -> Result<SqlType> {
    TYPES.get(usize::from(number)).copied().ok_or_else(malformed)
}

impl BatchRecord {
    fn of(batch: &Batch) -> Self {
        match batch {
            Batch::Rows(buffer) if buffer.len() <= MAX_ROWS_AS_ROWS => Self::Rows {
                types: buffer.types().iter().copied().map(type_number).collect(),
                values: (0..buffer.len())
                    .flat_map(|r| buffer.row(r))
                    .map(ValueRecord::of)
                    .collect(),
            },
            _ => Self::Columns(batch.columns().map(ColumnRecord::of).collect()),
        }
    }
}

impl ArchivedBatchRecord {
    fn batch(&self) -> Result<Batch> {
        match self {
            Self::Rows { types, values } => {
                let types =
                    types.iter().map(|&n| numbered_type(n)).collect::<Result<Arc<[_]>>>()?;
                let mut buffer = ColumnarBuffer::new(types.clone());
                for row in values.chunks(types.len().max(1)) {
                    let row = row.iter().zip(&*types).map(|(value, &t)| value.value(t));
                    buffer.push(row).map_err(|_| malformed())?;
                }
                Ok(buffer.into())
            }
            Self::Columns(columns) => {
                let batch: Batch = columns.iter().map(|c| c.array()).collect::<Result<_>>()?;
                let whole = batch.columns().all(|column| column.len() == batch.len());
                if whole { Ok(batch) } else { Err(malformed()) }
            }
        }
    }
}

impl ValueRecord {
    fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Integer(n) | Value::Timestamp(n) => Self::Number(*n),
            Value::Float(x) => Self::Number(x.to_bits() as i64),
            Value::Boolean(b) => Self::Number(i64::from(*b)),
            Value::Date(days) => Self::Number(i64::from(*days)),
            Value::Text(text) => Self::Text(text.to_string()),
        }
    }
}

impl ArchivedValueRecord {
    fn value(&self, sql_type: SqlType) -> Value {
        let n = match self {
            Self::Null => return Value::Null,
            Self::Text(text) => return text.as_str().into(),
            Self::Number(n) => n.to_native(),
        };
        match sql_type {
            SqlType::Integer | SqlType::Text => Value::Integer(n),
            SqlType::Float => Value::Float(f64::from_bits(n as u64)),
            SqlType::Boolean => Value::Boolean(n != 0),
            SqlType::Timestamp => Value::Timestamp(n),
            SqlType::Date => Value::Date(n as i32),
        }
    }
}

impl ColumnRecord {
    fn of(array: &ArrayRef) -> Self {
        let mut text = Vec::new();
        let numbers = match Cells::of(array) {
            Cells::Integer(a) => Numbers::of(a.values().iter().copied()),
            Cells::Float(a) => Numbers::of(a.values().iter().map(|x| x.to_bits() as i64)),
            Cells::Boolean(a) => Numbers::of((0..a.len()).map(|row| a.value(row).into())),
            Cells::Timestamp(a) => Numbers::of(a.values().iter().copied()),
            Cells::Date(a) => Numbers::of(a.values().iter().map(|&days| days.into())),
            Cells::Text(a) => {
                let offsets = a.value_offsets();
                text = a.value_data()[offsets[0] as usize..offsets[a.len()] as usize].to_vec();
                Numbers::of(offsets.windows(2).map(|pair| i64::from(pair[1] - pair[0])))
            }
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        let valid =
            nulls.map_or(Vec::new(), |n| n.inner().sliced()[..n.len().div_ceil(8)].to_vec());
        let sql_type = SqlType::holding(array.data_type()).expect("a stored array has a SQL type");
        Self { sql_type: type_number(sql_type), valid, numbers, text }
    }
}

impl ArchivedColumnRecord {
    fn array(&self) -> Result<ArrayRef> {
        let numbers = self.numbers.unpack(|n| n)?;
        let nulls = match self.valid.len() {
            0 => None,
            bytes if bytes == numbers.len().div_ceil(8) => Some(NullBuffer::new(
                BooleanBuffer::new(self.valid.as_slice().into(), 0, numbers.len()),
            )),
            _ => return Err(malformed()),
        };
        let each = numbers.iter().copied();
        Ok(match numbered_type(self.sql_type)? {
            SqlType::Integer => Arc::new(Int64Array::new(numbers.into(), nulls)),
            SqlType::Timestamp => Arc::new(TimestampMicrosecondArray::new(numbers.into(), nulls)),
            SqlType::Boolean => Arc::new(BooleanArray::new(each.map(|n| n != 0).collect(), nulls)),
            SqlType::Date => Arc::new(Date32Array::new(each.map(|n| n as i32).collect(), nulls)),
            SqlType::Float => {
                Arc::new(Float64Array::new(each.map(|n| f64::from_bits(n as u64)).collect(), nulls))
            }
            SqlType::Text => {
                let add = |sum: i32, len: i64| sum.checked_add_unsigned(len.try_into().ok()?);
                each.clone().try_fold(0, add).ok_or_else(malformed)?;
                let offsets = OffsetBuffer::from_lengths(each.map(|len| len as usize));
                let texts = StringArray::try_new(offsets, self.text.as_slice().into(), nulls);
                Arc::new(texts.map_err(|_| malformed())?)
            }
        })
    }
}

impl Numbers {
    fn of(numbers: impl ExactSizeIterator<Item = i64> + Clone) -> Self {
        fn pack<const WIDTH: usize>(distances: impl Iterator<Item = u64>) -> (u8, Vec<u8>) {
            let low = |n: u64| *n.to_le_bytes().first_chunk::<WIDTH>().expect("at most 8 bytes");
            (WIDTH as u8, distances.map(low).collect::<Vec<_>>().into_flattened())
        }
        let (least, most) =
            numbers.clone().fold((i64::MAX, i64::MIN), |(a, b), n| (a.min(n), b.max(n)));
        let distances = numbers.map(|n| n.abs_diff(least));
        let (width, distances) = match most.abs_diff(least) {
            ..=0xff => pack::<1>(distances),
            0x100..=0xffff => pack::<2>(distances),
            0x1_0000..=0xffff_ffff => pack::<4>(distances),
            _ => pack::<8>(distances),
        };
        Self { least, width, distances }
    }
}

impl ArchivedNumbers {
    fn unpack<T>(&self, convert: impl Fn(i64) -> T) -> Result<Vec<T>> {
        fn widen<const WIDTH: usize, T>(bytes: &[u8], convert: impl Fn(u64) -> T) -> Vec<T> {
            let number = |low: &[u8; WIDTH]| {
                let mut bytes = [0; 8];
                bytes[..WIDTH].copy_from_slice(low);
                convert(u64::from_le_bytes(bytes))
            };
            bytes.as_chunks().0.iter().map(number).collect()
        }
        let least = self.least.to_native();
        let convert = |distance| convert(least.wrapping_add_unsigned(distance));
        match self.width {
            1 => Ok(widen::<1, T>(&self.distances, convert)),
            2 => Ok(widen::<2, T>(&self.distances, convert)),
            4 => Ok(widen::<4, T>(&self.distances, convert)),
            8 => Ok(widen::<8, T>(&self.distances, convert)),
            _ => Err(malformed()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_survives_as_rows_and_as_sliced_columns() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut buffer = ColumnarBuffer::new(TYPES);
        for _ in 0..200 {
            let n = random.i64(..) >> random.u8(..64);
            let row = [
                n.into(),
                [-0.0, f64::NAN, n as f64 / 7.0][random.usize(..3)].into(),
                random.bool().into(),
                "é\0".repeat(random.usize(..4)).into(),
                Value::Timestamp(n),
                Value::Date(n as i32),
            ];
            buffer
                .push(row.map(|value| if random.u8(..5) == 0 { Value::Null } else { value }))
                .unwrap();
        }
        let rows = Batch::from(buffer);
        let columns: Batch = rows.columns().cloned().collect();
        for batch in [rows.slice(3, 5), columns.slice(3, 2), columns.slice(13, 150), rows] {
            let mut change = ChangeBatch::new(RelationId(1), Some(batch.clone()), None);
            change.slots = (0..batch.len() as u64).map(|n| Slot(n * n * 9001)).collect();
            let read = decode(RelationId(1), &encode(&change).unwrap()).unwrap();
            assert_eq!(read.slots, change.slots);
            let before = read.before.unwrap();
            assert!((0..batch.len()).all(|row| before.row(row).eq(batch.row(row))));
        }
    }
}
