//! Makes short keys a column at a time, which spares each value the choice of its encoding.
//!
//! A key grows in a word, with its bytes at the top and their count in the last byte.

use arrow::array::{Array, StringArray};

use super::encoding::{NULL, PRESENT, whole};
use super::{INLINE, Key};
use crate::data::Cells;

/// Some bytes at the top of a word, and their count.
type Part = (u128, usize);

/// The count of a key that has outgrown its word.
const LONG: usize = INLINE + 1;

/// The key of each row that has a short one, if all the columns are whole numbers or TEXT.
pub(super) fn by_column(
    columns: &[Cells],
    rows: usize,
) -> Option<impl Iterator<Item = Option<Key>> + use<>> {
    let mut words = vec![0; rows];
    for cells in columns {
        match *cells {
            Cells::Integer(a) => append(&mut words, a, |row| whole(a.value(row))),
            Cells::Timestamp(a) | Cells::TimestampTz(a) => {
                append(&mut words, a, |row| whole(a.value(row)));
            }
            Cells::Date(a) => append(&mut words, a, |row| whole(a.value(row).into())),
            Cells::Text(a) => append(&mut words, a, |row| text(a, row)),
            _ => return None,
        }
    }
    let key = |word: u128| {
        Some(usize::from(word as u8)).filter(|&len| len < LONG).map(|len| Key::short(word, len))
    };
    Some(words.into_iter().map(key))
}

#[inline]
fn append(words: &mut [u128], array: &impl Array, part: impl Fn(usize) -> Part) {
    let nulls = array.nulls();
    for (row, word) in words.iter_mut().enumerate() {
        let is_null = nulls.is_some_and(|nulls| nulls.is_null(row));
        let (bits, len) = if is_null { (u128::from(NULL) << 120, 1) } else { part(row) };
        let held = usize::from(*word as u8);
        *word = match held + len {
            ..LONG => *word + (bits >> (8 * held)) + len as u128,
            _ => LONG as u128,
        };
    }
}

#[inline]
fn text(array: &StringArray, row: usize) -> Part {
    const ONES: u128 = u128::MAX / 0xff;
    let (start, end) =
        (array.value_offsets()[row] as usize, array.value_offsets()[row + 1] as usize);
    let (len @ ..INLINE, rest) = (end - start, &array.value_data()[start..]) else {
        return (0, LONG);
    };
    let bytes = rest
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)));
    let own = !(u128::MAX >> (8 * len));
    (u128::from(PRESENT) << 120 | ((u128::from_be_bytes(bytes) & own) + (ONES & own)) >> 8, len + 2)
}
