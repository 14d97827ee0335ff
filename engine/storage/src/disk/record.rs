//! Rows as rkyv records, for logs and segments. A record is validated before it is read.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryArray, Int64Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use rkyv::util::AlignedVec;
use rkyv::{Archive, Serialize, rancor};

use crate::data::{Batch, ColumnarBuffer, Key, KeyReader, Physical, SqlType, Zeros};
use crate::{ChangeBatch, Error, RelationId, Result, RowId, Slot, error};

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
    /// The values of all the rows are one key.
    Rows {
        types: Vec<[u8; 3]>,
        values: Vec<u8>,
    },
    Columns(Vec<ColumnRecord>),
}

#[derive(Archive, Serialize)]
struct ColumnRecord {
    sql_type: [u8; 3],
    /// A bit for each row, set if it is not NULL. Empty if none is.
    valid: Vec<u8>,
    /// The numbers that the column is stored as, or the lengths of its strings of bytes.
    numbers: Numbers,
    bytes: Vec<u8>,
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

impl BatchRecord {
    fn of(batch: &Batch) -> Self {
        match batch {
            Batch::Rows(buffer) if buffer.len() <= MAX_ROWS_AS_ROWS => {
                let values = (0..buffer.len()).flat_map(|row| buffer.row(row));
                Self::Rows {
                    types: buffer.types().iter().copied().map(Into::into).collect(),
                    values: Key::of(values, Zeros::Distinct).to_vec(),
                }
            }
            _ => Self::Columns(batch.columns().map(ColumnRecord::of).collect()),
        }
    }
}

impl ArchivedBatchRecord {
    fn batch(&self) -> Result<Batch> {
        match self {
            Self::Rows { types, values } => {
                let types: Arc<[SqlType]> =
                    types.iter().map(|&code| code.try_into()).collect::<Result<_>>()?;
                let (mut buffer, mut reader) =
                    (ColumnarBuffer::new(types.clone()), KeyReader(values));
                while !reader.0.is_empty() && buffer.len() < MAX_ROWS_AS_ROWS {
                    let row = types.iter().map_while(|&sql_type| reader.value(sql_type));
                    buffer.push(row).map_err(|_| malformed())?;
                }
                if reader.0.is_empty() { Ok(buffer.into()) } else { Err(malformed()) }
            }
            Self::Columns(columns) => {
                let batch: Batch = columns.iter().map(|c| c.array()).collect::<Result<_>>()?;
                let whole = batch.columns().all(|column| column.len() == batch.len());
                if whole { Ok(batch) } else { Err(malformed()) }
            }
        }
    }
}

impl ColumnRecord {
    fn of(array: &ArrayRef) -> Self {
        let sql_type = SqlType::holding(array.data_type()).expect("a stored array has a SQL type");
        let (numbers, bytes) = match sql_type.to_physical(array) {
            Physical::Numbers(a) => (Numbers::of(a.values().iter().copied()), Vec::new()),
            Physical::Bytes(a) => {
                let offsets = a.value_offsets();
                let bytes = &a.value_data()[offsets[0] as usize..offsets[a.len()] as usize];
                (
                    Numbers::of(offsets.windows(2).map(|pair| i64::from(pair[1] - pair[0]))),
                    bytes.to_vec(),
                )
            }
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        let valid =
            nulls.map_or(Vec::new(), |n| n.inner().sliced()[..n.len().div_ceil(8)].to_vec());
        Self { sql_type: sql_type.into(), valid, numbers, bytes }
    }
}

impl ArchivedColumnRecord {
    fn array(&self) -> Result<ArrayRef> {
        let (sql_type, numbers) = (SqlType::try_from(self.sql_type)?, self.numbers.unpack(|n| n)?);
        let nulls = match self.valid.len() {
            0 => None,
            bytes if bytes == numbers.len().div_ceil(8) => Some(NullBuffer::new(
                BooleanBuffer::new(self.valid.as_slice().into(), 0, numbers.len()),
            )),
            _ => return Err(malformed()),
        };
        if sql_type.is_numbers() {
            return sql_type
                .from_physical(Physical::Numbers(Int64Array::new(numbers.into(), nulls)));
        }
        let add = |sum: i32, &len: &i64| sum.checked_add_unsigned(len.try_into().ok()?);
        numbers.iter().try_fold(0, add).ok_or_else(malformed)?;
        let offsets = OffsetBuffer::from_lengths(numbers.iter().map(|&len| len as usize));
        let bytes = BinaryArray::try_new(offsets, self.bytes.as_slice().into(), nulls);
        sql_type.from_physical(Physical::Bytes(bytes.map_err(|_| malformed())?))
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
        let rows = crate::data::samples::rows(200);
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

    #[test]
    fn a_record_is_laid_out_as_documented() {
        use std::mem::offset_of;
        assert_eq!(size_of::<ArchivedColumnRecord>(), 48);
        assert_eq!(offset_of!(ArchivedColumnRecord, valid), 4);
        assert_eq!(offset_of!(ArchivedColumnRecord, numbers), 16);
        assert_eq!(offset_of!(ArchivedColumnRecord, bytes), 40);

        let mut row = ColumnarBuffer::new([SqlType::Integer, SqlType::Text]);
        row.push([300.into(), "ab".into()]).unwrap();
        let mut change = ChangeBatch::new(RelationId(1), None, Some(row.into()));
        (change.slots, change.row_ids) = (vec![Slot(5)], vec![RowId(6)]);
        let bytes = encode(&change).unwrap();
        let (pointed, root) = bytes.split_at(bytes.len() - 96);
        assert_eq!(pointed[..13], [0, 0, 0, 3, 0, 0, 0x82, 0x01, 0x2c, 0x01, 0x62, 0x63, 0x00]);
        let word = |at: usize| i32::from_le_bytes(*root[at..].first_chunk().unwrap());
        let list = |at: usize| (word(at) + (pointed.len() + at) as i32, word(at + 4));
        assert_eq!([0, 24, 28, 48, 56, 72, 80].map(|at| root[at]), [0, 1, 0, 5, 1, 6, 1]);
        assert_eq!([32, 40, 60, 84].map(list), [(0, 2), (6, 7), (13, 1), (14, 1)]);
    }
}
