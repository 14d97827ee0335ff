//! Several values as one short string of bytes that hashes, compares and sorts as they do.
//!
//! The [`encoding`] is ours because it goes to disk. `(300, 'ab')` is `82 01 2c 01 62 63 00`, and
//! like most keys it fits in the 15 bytes that need no allocation.

mod bounds;
mod encoding;
mod packed;
mod short;
mod sorted;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;

use arrow::array::{Array, ArrayRef};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;
use triomphe::ThinArc;

pub(crate) use self::encoding::KeyReader;
use self::encoding::{KeyWriter, read_whole, whole};
pub use self::packed::{KeyRef, PackedKeys};
use super::array::Builder;
use super::{Batch, Cells, ColumnBuilder, SqlType, Value};

const INLINE: usize = 15;

/// Whether a key tells apart values that differ and are equal: -0.0 and 0.0, a day and 24 hours,
/// or two ways to write one JSON document.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeros {
    /// They are one key, as in SQL's `=`.
    Equal,
    /// They differ, so decoding gives back exactly what was encoded.
    Distinct,
}

/// Encoded values. NULL sorts last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(Repr);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Repr {
    /// Big-endian words: the bytes, zeros, and in the last byte the length plus one.
    Short(u64, NonZeroU64),
    Long(ThinArc<(), u8>),
}

impl Key {
    /// The key of no values.
    pub const EMPTY: Self = Self(Repr::Short(0, NonZeroU64::MIN));

    /// The key of some values.
    pub fn of<'a>(values: impl IntoIterator<Item = &'a Value>, zeros: Zeros) -> Self {
        let mut writer = KeyWriter::default();
        values.into_iter().for_each(|value| writer.value(value, zeros));
        writer.finish()
    }

    /// The key of each of `rows` rows of the arrays.
    pub fn of_arrays(arrays: &[ArrayRef], rows: usize, zeros: Zeros) -> Vec<Self> {
        let columns: SmallVec<[Cells; 4]> = arrays.iter().map(Cells::of).collect();
        if let [Cells::Integer(numbers)] = columns[..]
            && numbers.null_count() == 0
        {
            return numbers.values().iter().map(|&n| Self::of_whole(n)).collect();
        }
        let mut writer = KeyWriter::default();
        let mut key = |row| {
            columns.iter().for_each(|cells| writer.cell(*cells, row, zeros));
            writer.finish()
        };
        let is_short = rows > 1 && key(0).heap_bytes() == 0;
        match is_short.then(|| short::by_column(&columns, rows)).flatten() {
            Some(keys) => {
                keys.enumerate().map(|(row, it)| it.unwrap_or_else(|| key(row))).collect()
            }
            None => (0..rows).map(key).collect(),
        }
    }

    /// The key of each row of a batch, made of the given columns.
    pub fn of_batch(batch: &Batch, columns: &[usize], zeros: Zeros) -> Vec<Self> {
        match batch {
            Batch::Rows(buffer) => (0..buffer.len())
                .map(|row| Self::of(columns.iter().map(|&c| &buffer.row(row)[c]), zeros))
                .collect(),
            Batch::Columns(arrays) => {
                let arrays: Vec<_> = columns.iter().map(|&c| arrays[c].clone()).collect();
                Self::of_arrays(&arrays, batch.len(), zeros)
            }
        }
    }

    /// The columns that were encoded as these keys.
    pub fn decode<'a>(
        keys: impl ExactSizeIterator<Item = &'a Key>,
        types: &[SqlType],
    ) -> Vec<ArrayRef> {
        let mut builders: Vec<_> =
            types.iter().map(|&t| ColumnBuilder::new(t, keys.len())).collect();
        match &mut builders[..] {
            [ColumnBuilder { builder: Builder::Integer(numbers), .. }] => {
                keys.for_each(|key| numbers.append_option(key.first_whole()));
            }
            builders => keys.for_each(|key| key.decode_into(builders)),
        }
        builders.into_iter().map(ColumnBuilder::finish).collect()
    }

    /// Adds its values to the builders, one each.
    #[inline]
    pub fn decode_into(&self, builders: &mut [ColumnBuilder]) {
        KeyRef::Whole(self).decode_into(builders);
    }

    /// The one value that it encodes, if it is one of this type.
    pub fn value(&self, sql_type: SqlType) -> Option<Value> {
        KeyReader(self.bytes(&mut [0; 16])).value(sql_type)
    }

    /// Its first values, for as long as they have these types.
    pub fn values(&self, types: &[SqlType]) -> Vec<Value> {
        let mut scratch = [0; 16];
        let mut reader = KeyReader(self.bytes(&mut scratch));
        types.iter().map_while(|&sql_type| reader.value(sql_type)).collect()
    }

    /// Its bytes, which sort as it does.
    pub fn to_vec(&self) -> Vec<u8> {
        self.bytes(&mut [0; 16]).to_vec()
    }

    /// The memory that it holds outside itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        if let Repr::Long(bytes) = &self.0 { bytes.slice.len() } else { 0 }
    }

    /// The number that it encodes, if it is one whole number and no more.
    #[inline]
    pub fn as_whole(&self) -> Option<i64> {
        let Repr::Short(high, low) = self.0 else { return None };
        read_whole(u128::from(high) << 64 | u128::from(low.get()), usize::from(low.get() as u8 - 1))
    }

    /// Its first value, which is a whole number or NULL.
    #[inline]
    fn first_whole(&self) -> Option<i64> {
        self.as_whole().or_else(|| KeyReader(self.bytes(&mut [0; 16])).whole())
    }

    #[inline]
    fn of_whole(n: i64) -> Self {
        let (bits, len) = whole(n);
        Self::short(bits, len)
    }

    /// `bits` holds `len` bytes at its top.
    #[inline]
    fn short(bits: u128, len: usize) -> Self {
        let low = NonZeroU64::MIN.saturating_add(bits as u64 | len as u64);
        Self(Repr::Short((bits >> 64) as u64, low))
    }

    /// It is apart so that the comparison of short keys is small enough to be inlined.
    #[inline(never)]
    fn cmp_bytes(&self, other: &Self) -> Ordering {
        self.bytes(&mut [0; 16]).cmp(other.bytes(&mut [0; 16]))
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        if bytes.len() > INLINE {
            return Self(Repr::Long(ThinArc::from_header_and_slice((), bytes)));
        }
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        Self::short(u128::from_be_bytes(padded), bytes.len())
    }

    #[inline]
    pub(crate) fn bytes<'a>(&'a self, scratch: &'a mut [u8; 16]) -> &'a [u8] {
        match &self.0 {
            Repr::Long(bytes) => &bytes.slice,
            Repr::Short(high, low) => {
                *scratch = (u128::from(*high) << 64 | u128::from(low.get())).to_be_bytes();
                &scratch[..usize::from(scratch[INLINE] - 1)]
            }
        }
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.0 {
            Repr::Short(high, low) => {
                state.write_u128(u128::from(*high) << 64 | u128::from(low.get()))
            }
            Repr::Long(bytes) => state.write(&bytes.slice),
        }
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (&self.0, &other.0) {
            (Repr::Short(a, b), Repr::Short(c, d)) => (a, b).cmp(&(c, d)),
            _ => self.cmp_bytes(other),
        }
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.bytes(&mut [0; 16]))
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;

        impl de::Visitor<'_> for Bytes {
            type Value = Key;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("the bytes of a key")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Key, E> {
                Ok(Key::from_bytes(bytes))
            }
        }

        deserializer.deserialize_bytes(Bytes)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::data::{ColumnarBuffer, one_nan};

    type Sample = (Option<i64>, Option<String>, Option<f64>);

    fn sample() -> impl Strategy<Value = Sample> {
        let whole = prop_oneof![-2..2i64, (any::<i64>(), 0..64).prop_map(|(n, by)| n >> by)];
        let float = prop::num::f64::ANY.prop_map(one_nan);
        (prop::option::of(whole), prop::option::of("[a\0é]{0,16}"), prop::option::of(float))
    }

    fn nulls_last<T>(a: &Option<T>, b: &Option<T>, cmp: fn(&T, &T) -> Ordering) -> Ordering {
        a.as_ref().zip(b.as_ref()).map_or(a.is_none().cmp(&b.is_none()), |(a, b)| cmp(a, b))
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn keys_sort_as_their_values_and_decode_to_them(a in sample(), b in sample()) {
            let types = [SqlType::Integer, SqlType::Text, SqlType::Float];
            let mut buffer = ColumnarBuffer::new(types);
            for (n, text, x) in [a.clone(), b.clone()] {
                buffer.push([n.into(), text.into(), x.into()]).unwrap();
            }
            let rows = Batch::from(buffer);
            let columns: Batch = rows.columns().cloned().collect();
            let keys = Key::of_batch(&rows, &[0, 1, 2], Zeros::Distinct);
            for places in [&[0][..], &[1], &[0, 1], &[1, 0, 0], &[0, 1, 2]] {
                let keys = |batch| Key::of_batch(batch, places, Zeros::Distinct);
                prop_assert_eq!(keys(&rows), keys(&columns));
            }

            let order = nulls_last(&a.0, &b.0, i64::cmp)
                .then(nulls_last(&a.1, &b.1, String::cmp))
                .then(nulls_last(&a.2, &b.2, f64::total_cmp));
            prop_assert_eq!(keys[0].cmp(&keys[1]), order);
            prop_assert_eq!(keys[0] == keys[1], order.is_eq());

            let decoded: Batch = Key::decode(keys.iter(), &types).into_iter().collect();
            prop_assert!(decoded.row(0).eq(rows.row(0)) && decoded.row(1).eq(rows.row(1)));
            prop_assert_eq!(&Key::decode(keys.iter(), &types[..1])[0], rows.column(0));
            let stored = rmp_serde::to_vec(&keys).unwrap();
            prop_assert_eq!(rmp_serde::from_slice::<Vec<Key>>(&stored).unwrap(), keys);
        }
    }

    #[test]
    fn the_documented_example_holds_in_sixteen_bytes() {
        let key = Key::of(&[300.into(), "ab".into()], Zeros::Equal);
        assert_eq!(key.bytes(&mut [0; 16]), [0x82, 0x01, 0x2c, 0x01, 0x62, 0x63, 0x00]);
        assert_eq!(size_of::<Key>(), 16);
        let others = [(-1).into(), Value::Decimal("12.50".parse().unwrap())];
        assert_eq!(Key::of(&others, Zeros::Equal).to_vec(), [0x7f, 0x03, 0x82, 0x0d, 0x33, 0x00]);
    }

    #[test]
    fn a_key_is_a_whole_number_only_if_it_is_just_that() {
        for number in (0..64).flat_map(|bit| [-1, 0, 1].map(|by| (1_i64 << bit).wrapping_add(by))) {
            for number in [number, number.wrapping_neg()] {
                assert_eq!(Key::of_whole(number).as_whole(), Some(number));
                assert_eq!(Key::of(&[number.into(), 0.into()], Zeros::Equal).as_whole(), None);
            }
        }
        let others = [Value::Null, "".into(), "abcdefg".into(), 1.5.into()];
        assert!(others.iter().all(|value| Key::of([value], Zeros::Equal).as_whole().is_none()));
        assert_eq!(Key::EMPTY.as_whole(), None);
    }

    #[test]
    fn a_null_is_no_number_whatever_follows_it() {
        let key = Key::of(&[Value::Null, "x".repeat(200).into()], Zeros::Equal);
        assert!(Key::decode([&key].into_iter(), &[SqlType::Integer])[0].is_null(0));
    }

    #[test]
    fn zeros_are_one_key_only_when_asked() {
        let key = |x: f64, zeros| Key::of(&[x.into()], zeros);
        assert_eq!(key(0.0, Zeros::Equal), key(-0.0, Zeros::Equal));
        assert_ne!(key(0.0, Zeros::Distinct), key(-0.0, Zeros::Distinct));
    }
}
