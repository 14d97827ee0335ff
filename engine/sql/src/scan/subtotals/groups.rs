//! Gives each row the number of its group.
//!
//! Most keys have few values in a block: text is stored as codes, and numbers lie close together.
//! A row's codes then make a place in a small table, and only one row of each place is hashed.
//!
//! ```text
//! origin (code, of 3)   2  0  2
//! hour (less 5, of 4)   1  3  1       places 9, 3, 9    rows 1 and 2 are looked up
//! ```

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{max, min, take, take_arrays};
use arrow::datatypes::{ArrowPrimitiveType, Date32Type, Int64Type, UInt16Type};
use datafusion::common::Result;
use freshet_storage::data::{Key, SqlType, Zeros};
use hashbrown::HashMap;

const UNSEEN: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Groups {
    numbers: HashMap<Key, u32>,
    heap_bytes: usize,
}

/// A number for each row, which equal values share.
struct Codes {
    codes: Vec<u32>,
    /// Each is less than this.
    bound: usize,
}

impl Codes {
    /// Those of a column, if they are all less than `most`.
    fn of(column: &ArrayRef, most: usize) -> Option<Self> {
        let Self { mut codes, bound } = match column.as_dictionary_opt::<UInt16Type>() {
            Some(coded) => {
                let bound = Some(coded.values().len()).filter(|&bound| bound < most)?;
                Self { codes: coded.keys().values().iter().map(|&it| it.into()).collect(), bound }
            }
            None => Self::of_numbers::<Int64Type>(column, most)
                .or_else(|| Self::of_numbers::<Date32Type>(column, most))?,
        };
        let Some(nulls) = column.nulls() else { return Some(Self { codes, bound }) };
        (!nulls.inner()).set_indices().for_each(|row| codes[row] = bound as u32);
        Some(Self { codes, bound: bound + 1 })
    }

    fn of_numbers<T: ArrowPrimitiveType<Native: Into<i64>>>(
        column: &ArrayRef,
        most: usize,
    ) -> Option<Self> {
        let numbers = column.as_primitive_opt::<T>()?;
        let (least, greatest): (i64, i64) = (min(numbers)?.into(), max(numbers)?.into());
        let bound = usize::try_from(greatest.abs_diff(least)).ok()?.checked_add(1)?;
        let code = |&number: &T::Native| number.into().wrapping_sub(least) as u32;
        (bound < most).then(|| Self { codes: numbers.values().iter().map(code).collect(), bound })
    }

    /// Those of several columns together, if they are fewer than the rows.
    fn of_all(columns: &[ArrayRef], rows: usize) -> Option<Self> {
        let Some((first, rest)) = columns.split_first() else {
            return Some(Self { codes: vec![0; rows], bound: 1 });
        };
        rest.iter().try_fold(Self::of(first, rows)?, |mut all, column| {
            let Self { codes, bound } = Self::of(column, rows / all.bound)?;
            all.codes.iter_mut().zip(codes).for_each(|(all, it)| *all = *all * bound as u32 + it);
            Some(Self { bound: all.bound * bound, ..all })
        })
    }
}

impl Groups {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn bytes(&self) -> usize {
        self.numbers.allocation_size() + self.heap_bytes
    }

    /// The number of each row's group. A new group takes the next.
    pub fn number(&mut self, keys: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
        let Some(Codes { codes, bound }) = Codes::of_all(keys, rows) else {
            return self.look_up(keys, rows);
        };
        let mut table = vec![UNSEEN; bound];
        (0..).zip(&codes).for_each(|(row, &code)| table[code as usize] = row);
        let seen = UInt32Array::from_iter_values(table.iter().copied().filter(|&it| it != UNSEEN));
        let numbers = self.look_up(&take_arrays(keys, &seen, None)?, seen.len())?;
        let places = table.iter_mut().filter(|row| **row != UNSEEN);
        places.zip(numbers).for_each(|(place, number)| *place = number as u32);
        Ok(codes.iter().map(|&code| table[code as usize] as usize).collect())
    }

    fn look_up(&mut self, keys: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
        let spelled = |key: &ArrayRef| match key.as_dictionary_opt::<UInt16Type>() {
            Some(coded) => take(coded.values(), coded.keys(), None),
            None => Ok(key.clone()),
        };
        let keys = keys.iter().map(spelled).collect::<Result<Vec<_>, _>>()?;
        let keys = Key::of_arrays(&keys, rows, Zeros::Distinct);
        // In a loop that only reads, the processor has many cache misses under way at once.
        let known = keys.iter().map(|key| self.numbers.get(key).map_or(UNSEEN, |&it| it) as usize);
        let mut numbers = Vec::from_iter(known);
        for (number, key) in numbers.iter_mut().zip(keys).filter(|(it, _)| **it == UNSEEN as usize)
        {
            let next = self.numbers.len() as u32;
            *number = *self.numbers.entry(key).or_insert_with_key(|key| {
                self.heap_bytes += key.heap_bytes();
                next
            }) as usize;
        }
        Ok(numbers)
    }

    /// The columns of its keys, in the order of their numbers.
    pub fn into_keys(self, types: &[SqlType]) -> Vec<ArrayRef> {
        let mut keys = vec![Key::EMPTY; self.len()];
        self.numbers.into_iter().for_each(|(key, number)| keys[number as usize] = key);
        Key::decode(keys.iter(), types)
    }
}
