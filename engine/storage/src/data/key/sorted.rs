//! Keys in the order of an ORDER BY.
//!
//! A descending value has its bytes inverted. A NULL is `00` where it comes first and `ff` where it
//! comes last, and no other value begins with either.

use arrow::array::ArrayRef;
use arrow::compute::SortOptions;
use smallvec::SmallVec;

use super::{Key, KeyReader, KeyWriter, Zeros};
use crate::data::{Cells, ColumnBuilder, Value};

type Bytes = SmallVec<[u8; 64]>;

const FIRST: u8 = 0x00;
const LAST: u8 = 0xff;

impl Key {
    /// The key of each of `rows` rows, with each array in the direction that `order` gives it.
    pub fn of_sorted(arrays: &[ArrayRef], order: &[SortOptions], rows: usize) -> Vec<Self> {
        if order.iter().all(|options| !options.descending && !options.nulls_first) {
            return Self::of_arrays(arrays, rows, Zeros::Distinct);
        }
        let columns: Vec<_> = arrays.iter().map(Cells::of).zip(order).collect();
        let (mut writer, mut bytes) = (KeyWriter::default(), Vec::new());
        let key = |row| {
            bytes.clear();
            for &(cells, options) in &columns {
                writer.cell(cells, row, Zeros::Distinct);
                match writer.finish().bytes(&mut [0; 16]) {
                    [LAST] => bytes.push(if options.nulls_first { FIRST } else { LAST }),
                    value if options.descending => bytes.extend(value.iter().map(|byte| !byte)),
                    value => bytes.extend_from_slice(value),
                }
            }
            Self::from_bytes(&bytes)
        };
        (0..rows).map(key).collect()
    }

    /// Adds the values of a key from [`Key::of_sorted`] to the builders, one each.
    pub fn decode_sorted_into(&self, order: &[SortOptions], builders: &mut [ColumnBuilder]) {
        let mut scratch = [0; 16];
        let mut rest = self.bytes(&mut scratch);
        for (builder, options) in builders.iter_mut().zip(order) {
            let mut read = |bytes: &[u8]| {
                let mut reader = KeyReader(bytes);
                reader.cell(builder).expect("it has these types");
                reader.0.len()
            };
            let left = match rest {
                [FIRST | LAST, after @ ..] => {
                    builder.push(&Value::Null);
                    after.len()
                }
                _ if options.descending => read(&Bytes::from_iter(rest.iter().map(|byte| !byte))),
                _ => read(rest),
            };
            rest = &rest[rest.len() - left..];
        }
    }

    /// Two keys as one that [`Key::unpair`] can part. It sorts in no useful order.
    pub fn pair(first: &Self, second: &Self) -> Self {
        let mut bytes = Bytes::from_slice(first.bytes(&mut [0; 16]));
        let len = u32::try_from(bytes.len()).expect("a key is shorter than 4 GB");
        bytes.extend_from_slice(second.bytes(&mut [0; 16]));
        bytes.extend(len.to_le_bytes());
        Self::from_bytes(&bytes)
    }

    /// The two keys that it was made of, if it is a pair.
    pub fn unpair(&self) -> Option<(Self, Self)> {
        let mut scratch = [0; 16];
        let (both, len) = self.bytes(&mut scratch).split_last_chunk()?;
        let (first, second) = both.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        Some((Self::from_bytes(first), Self::from_bytes(second)))
    }
}
