//! Keys with weights, end to end in one string of bytes. A small number takes four of them.
//!
//! ```text
//! weight 1, under 255 bytes    length, bytes
//! any other                    ff, length in 4 bytes, weight in 8, bytes
//! ```

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;

use super::{Key, KeyReader};
use crate::data::ColumnBuilder;

const WIDE: u8 = 0xff;
const WIDE_HEAD_BYTES: usize = 13;

/// A list of keys with weights. A few need no allocation.
#[derive(Default)]
pub struct PackedKeys(SmallVec<[u8; 24]>);

/// A key that is held whole, or among others.
#[derive(Clone, Copy)]
pub enum KeyRef<'a> {
    /// It is held whole.
    Whole(&'a Key),
    /// These are its bytes.
    Packed(&'a [u8]),
}

impl PackedKeys {
    /// The bytes that its keys take.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// The memory that it holds outside itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        if self.0.spilled() { self.0.capacity() } else { 0 }
    }

    /// Adds a key, unless it would have to grow for that.
    #[inline]
    pub fn try_push(&mut self, key: &Key, weight: i64) -> bool {
        let mut scratch = [0; 16];
        let bytes = key.bytes(&mut scratch);
        let fits = size_of_entry(bytes, weight) <= self.0.capacity() - self.0.len();
        if fits {
            self.push(bytes, weight);
        }
        fits
    }

    /// Adds the key with these bytes.
    #[inline]
    pub fn push(&mut self, bytes: &[u8], weight: i64) {
        let size = size_of_entry(bytes, weight);
        if self.0.len() + size > self.0.capacity() {
            // With the allocator's 8 bytes, these sizes are powers of two.
            self.0.grow((self.0.len() + size).max(2 * self.0.capacity() + 8));
        }
        if size == 1 + bytes.len() {
            self.0.push(bytes.len() as u8);
        } else {
            let len = u32::try_from(bytes.len()).expect("a row has under 4 GiB");
            self.0.push(WIDE);
            self.0.extend(len.to_le_bytes().into_iter().chain(weight.to_le_bytes()));
        }
        match bytes.len() {
            // For a few bytes, a loop is quicker than a call.
            ..=8 => self.0.extend(bytes.iter().copied()),
            _ => self.0.extend_from_slice(bytes),
        }
    }

    /// Its first and its last byte, mixed. Reading them brings most of a short list into the cache.
    #[inline]
    pub fn ends(&self) -> u8 {
        self.0.first().zip(self.0.last()).map_or(0, |(first, last)| first ^ last)
    }

    /// Takes out the first entry of a key, and returns its weight.
    pub fn remove(&mut self, key: &Key) -> Option<i64> {
        let mut scratch = [0; 16];
        let sought = key.bytes(&mut scratch);
        let (place, _, weight) = self.entries().find(|(_, bytes, _)| are_same(bytes, sought))?;
        self.0.copy_within(place.end.., place.start);
        self.0.truncate(self.0.len() - place.len());
        if self.0.len() < self.0.capacity() / 8 {
            self.0.shrink_to_fit();
        }
        Some(weight)
    }

    /// The sum of a key's weights.
    pub fn weight(&self, key: &Key) -> i64 {
        let mut scratch = [0; 16];
        let sought = key.bytes(&mut scratch);
        self.iter().filter(|(bytes, _)| are_same(bytes, sought)).map(|(_, weight)| weight).sum()
    }

    /// The bytes of each key, which sort as it does, and its weight.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], i64)> {
        self.entries().map(|(_, bytes, weight)| (bytes, weight))
    }

    #[inline]
    fn entries(&self) -> impl Iterator<Item = (Range<usize>, &[u8], i64)> {
        let (all, mut end) = (&self.0[..], 0);
        std::iter::from_fn(move || {
            let (start, (&head, rest)) = (end, all.get(end..)?.split_first()?);
            let (head_bytes, len, weight) = match head {
                WIDE => {
                    let (len, rest) = rest.split_first_chunk()?;
                    let weight = i64::from_le_bytes(*rest.first_chunk()?);
                    (WIDE_HEAD_BYTES, u32::from_le_bytes(*len) as usize, weight)
                }
                len => (1, usize::from(len), 1),
            };
            end += head_bytes + len;
            Some((start..end, all.get(end - len..end)?, weight))
        })
    }
}

#[inline]
fn size_of_entry(bytes: &[u8], weight: i64) -> usize {
    bytes.len() + if weight == 1 && bytes.len() < usize::from(WIDE) { 1 } else { WIDE_HEAD_BYTES }
}

/// Most that differ do so at their ends, which spares a call.
#[inline]
fn are_same(a: &[u8], b: &[u8]) -> bool {
    a.last() == b.last() && a == b
}

impl<'a> From<&'a Key> for KeyRef<'a> {
    fn from(key: &'a Key) -> Self {
        Self::Whole(key)
    }
}

impl KeyRef<'_> {
    /// The key.
    pub fn to_key(self) -> Key {
        match self {
            Self::Whole(key) => key.clone(),
            Self::Packed(bytes) => Key::from_bytes(bytes),
        }
    }

    /// Roughly what it takes as columns, beyond a few bytes.
    #[inline]
    pub fn heap_bytes(self) -> usize {
        match self {
            Self::Whole(key) => key.heap_bytes(),
            Self::Packed(bytes) => bytes.len(),
        }
    }

    /// Adds its values to the builders, one each.
    #[inline]
    pub fn decode_into(self, builders: &mut [ColumnBuilder]) {
        let mut scratch = [0; 16];
        let mut reader = KeyReader(self.bytes(&mut scratch));
        builders.iter_mut().try_for_each(|it| reader.cell(it)).expect("it has these types");
    }

    /// Its bytes, which may need some room.
    #[inline]
    pub fn bytes<'a>(&'a self, scratch: &'a mut [u8; 16]) -> &'a [u8] {
        match self {
            Self::Whole(key) => key.bytes(scratch),
            Self::Packed(bytes) => bytes,
        }
    }
}

/// As its bytes.
impl Serialize for PackedKeys {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for PackedKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;

        impl de::Visitor<'_> for Bytes {
            type Value = PackedKeys;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("packed keys")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<PackedKeys, E> {
                let keys = PackedKeys(bytes.into());
                let end = keys.entries().last().map_or(0, |(place, ..)| place.end);
                if end == bytes.len() { Ok(keys) } else { Err(E::custom("a key is cut short")) }
            }
        }

        deserializer.deserialize_bytes(Bytes)
    }
}
