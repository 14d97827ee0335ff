//! One column of one block: which rows are NULL, and the values in their encoding.

use arrow::array::{Array, ArrayRef, BinaryArray, Int64Array, NullBufferBuilder, UInt16Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};

use super::bytes::{Input, ensure};
use super::numbers::{self, Numbers};
use super::strings::{self, Strings};
use crate::data::{Coded, Physical, SqlType};
use crate::{Result, bail};

pub(super) struct ColumnBlock {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Numbers(Numbers),
    Strings(Strings),
}

pub(super) fn write(physical: &Physical) -> Vec<u8> {
    let nulls = match physical {
        Physical::Numbers(array) => array.nulls(),
        Physical::Bytes(array) => array.nulls(),
    };
    let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
    let mut out = vec![u8::from(nulls.is_some())];
    if let Some(nulls) = nulls {
        out.extend(BooleanBuffer::from_iter(nulls).values()[..nulls.len().div_ceil(8)].iter());
    }
    match physical {
        Physical::Numbers(array) if nulls.is_none() => numbers::write(array.values(), &mut out),
        Physical::Numbers(array) => {
            // A NULL repeats the number before it, so it widens no range and breaks no run.
            let mut last = array.iter().flatten().next().unwrap_or(0);
            let filled = array.iter().map(|number| {
                last = number.unwrap_or(last);
                last
            });
            numbers::write(&Vec::from_iter(filled), &mut out);
        }
        Physical::Bytes(array) => {
            strings::write(&Vec::from_iter(array.iter().map(Option::unwrap_or_default)), &mut out);
        }
    }
    out
}

impl ColumnBlock {
    pub fn read(bytes: &[u8], sql_type: SqlType, rows: usize) -> Result<Self> {
        let input = &mut Input(bytes);
        let valid = (input.u8()? != 0).then(|| input.take(rows.div_ceil(8))).transpose()?;
        let nulls = valid.map(|bits| NullBuffer::new(BooleanBuffer::new(bits.into(), 0, rows)));
        let values = match sql_type.is_numbers() {
            true => Values::Numbers(Numbers::read(input, rows)?),
            false => Values::Strings(Strings::read(input, rows)?),
        };
        ensure(input.0.is_empty()).map(|()| Self { nulls, values })
    }

    pub fn memory(&self) -> usize {
        self.nulls.as_ref().map_or(0, |nulls| nulls.len() / 8)
            + match &self.values {
                Values::Numbers(numbers) => numbers.memory(),
                Values::Strings(strings) => strings.memory(),
            }
    }

    /// All its values.
    pub fn decode(&self, sql_type: SqlType) -> Result<ArrayRef> {
        let nulls = self.nulls.clone();
        sql_type.from_physical(match &self.values {
            Values::Numbers(all) => Physical::Numbers(Int64Array::new(all.to_vec().into(), nulls)),
            Values::Strings(all) => Physical::Bytes(all.decode(nulls)),
        })
    }

    /// The selected rows of a TEXT column, if it is stored with a dictionary. `None` selects all.
    pub fn coded(&self, selection: Option<&BooleanBuffer>) -> Result<Option<Coded>> {
        let Values::Strings(strings) = &self.values else { return Ok(None) };
        let Some(codes) = strings.codes() else { return Ok(None) };
        let texts = SqlType::Text.from_physical(Physical::Bytes(strings.all_stored(None)))?;
        let codes = match selection {
            None => {
                let codes = codes.to_vec().into_iter().map(|code| code as u16);
                UInt16Array::new(codes.collect(), self.nulls.clone())
            }
            Some(selection) => {
                let rows = Vec::from_iter(selection.set_indices());
                let nulls = self.nulls.as_ref().map(|nulls| {
                    BooleanBuffer::collect_bool(rows.len(), |at| nulls.is_valid(rows[at])).into()
                });
                UInt16Array::new(rows.iter().map(|&row| codes.get(row) as u16).collect(), nulls)
            }
        };
        Ok(Some(Coded::try_new(codes, texts)?))
    }
}

/// Builds an array from chosen rows of any number of blocks, decoding no others.
pub(super) struct Gathered {
    sql_type: SqlType,
    nulls: NullBufferBuilder,
    /// The values, or where each string ends.
    numbers: Vec<i64>,
    bytes: Vec<u8>,
}

impl Gathered {
    pub fn new(sql_type: SqlType, rows: usize) -> Self {
        let (nulls, numbers) = (NullBufferBuilder::new(rows), Vec::with_capacity(rows));
        Self { sql_type, nulls, numbers, bytes: Vec::new() }
    }

    pub fn extend(
        &mut self,
        block: &ColumnBlock,
        rows: impl ExactSizeIterator<Item = usize> + Clone,
    ) {
        match &block.nulls {
            Some(nulls) => rows.clone().for_each(|row| self.nulls.append(nulls.is_valid(row))),
            None => self.nulls.append_n_non_nulls(rows.len()),
        }
        match &block.values {
            Values::Numbers(numbers) => self.numbers.extend(rows.map(|row| numbers.get(row))),
            Values::Strings(strings) => self.numbers.extend(rows.map(|row| {
                self.bytes.extend_from_slice(strings.get(row));
                self.bytes.len() as i64
            })),
        }
    }

    pub fn finish(mut self) -> Result<ArrayRef> {
        let nulls = self.nulls.finish();
        if self.sql_type.is_numbers() {
            return self
                .sql_type
                .from_physical(Physical::Numbers(Int64Array::new(self.numbers.into(), nulls)));
        } else if i32::try_from(self.bytes.len()).is_err() {
            bail!(Limit, "a batch holds over 2 GiB of text");
        }
        let offsets = [0].into_iter().chain(self.numbers.iter().map(|&end| end as i32));
        let strings =
            BinaryArray::new(OffsetBuffer::new(offsets.collect()), self.bytes.into(), nulls);
        self.sql_type.from_physical(Physical::Bytes(strings))
    }
}
