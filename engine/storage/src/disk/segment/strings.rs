//! Strings of bytes: one after another, or if they repeat, each different one once and a code a row.

use arrow::array::BinaryArray;
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use hashbrown::HashMap;

use super::bytes::{Input, ensure, malformed, write_count};
use super::numbers::{self, Numbers};
use super::packed::are_below;
use crate::Result;

const PLAIN: u8 = 0;
const DICTIONARY: u8 = 1;

/// No block that we write decodes to more, and Arrow's offsets could not reach much further.
const MAX_DECODED_BYTES: usize = 1 << 30;

/// Strings up to this long are all copied at this length, which takes no call and no branch.
const SHORT_BYTES: usize = 16;

pub(super) struct Strings {
    bytes: Box<[u8]>,
    /// Where each starts, and where the last ends.
    offsets: Box<[u32]>,
    codes: Option<Numbers>,
}

/// Writes strings. Their count is for the caller to keep.
pub(super) fn write(strings: &[&[u8]], out: &mut Vec<u8>) {
    match dictionary(strings) {
        Some((values, codes)) => {
            out.push(DICTIONARY);
            write_count(out, values.len());
            numbers::write(&codes, out);
            write_plain(&values, out);
        }
        None => {
            out.push(PLAIN);
            write_plain(strings, out);
        }
    }
}

fn write_plain(strings: &[&[u8]], out: &mut Vec<u8>) {
    numbers::write(&Vec::from_iter(strings.iter().map(|string| string.len() as i64)), out);
    strings.iter().for_each(|string| out.extend_from_slice(string));
}

/// The different strings and the code of each row, unless over half of them differ.
fn dictionary<'a>(strings: &[&'a [u8]]) -> Option<(Vec<&'a [u8]>, Vec<i64>)> {
    let (mut known, mut values, mut codes) = (HashMap::new(), Vec::new(), Vec::new());
    for &string in strings {
        codes.push(*known.entry(string).or_insert_with(|| {
            values.push(string);
            values.len() as i64 - 1
        }));
        if values.len() > strings.len() / 2 {
            return None;
        }
    }
    Some((values, codes))
}

impl Strings {
    pub fn read(input: &mut Input, len: usize) -> Result<Self> {
        let (count, codes) = match input.u8()? {
            PLAIN => (len, None),
            DICTIONARY => (input.count(len)?, Some(Numbers::read(input, len)?)),
            _ => return Err(malformed()),
        };
        let (lengths, mut offsets) = (Numbers::read(input, count)?.to_vec(), vec![0u32]);
        for &length in &lengths {
            let end =
                u32::try_from(length).ok().and_then(|n| n.checked_add(offsets[offsets.len() - 1]));
            offsets.push(end.ok_or_else(malformed)?);
        }
        let rows = codes.as_ref().map_or(Vec::new(), Numbers::to_vec);
        ensure(are_below(&rows, count))?;
        let mut decoded = lengths.iter().max().map_or(0, |&longest| longest as usize * rows.len());
        if decoded > MAX_DECODED_BYTES {
            decoded = rows.iter().map(|&code| lengths[code as usize] as usize).sum();
        }
        ensure(decoded.max(offsets[count] as usize) <= MAX_DECODED_BYTES)?;
        let bytes = input.take(offsets[count] as usize)?.into();
        Ok(Self { bytes, offsets: offsets.into(), codes })
    }

    pub fn memory(&self) -> usize {
        self.bytes.len()
            + size_of_val(&*self.offsets)
            + self.codes.as_ref().map_or(0, Numbers::memory)
    }

    #[inline]
    pub fn get(&self, place: usize) -> &[u8] {
        self.stored(self.codes.as_ref().map_or(place, |codes| codes.get(place) as usize))
    }

    #[inline]
    fn stored(&self, place: usize) -> &[u8] {
        &self.bytes[self.offsets[place] as usize..self.offsets[place + 1] as usize]
    }

    /// For each row, the place of its string among the different ones, unless each has its own.
    pub fn codes(&self) -> Option<&Numbers> {
        self.codes.as_ref()
    }

    /// The strings that it stores: the different ones if it has codes, and else those of its rows.
    pub fn all_stored(&self, nulls: Option<NullBuffer>) -> BinaryArray {
        let offsets = OffsetBuffer::new(self.offsets.iter().map(|&at| at as i32).collect());
        BinaryArray::new(offsets, Buffer::from(&*self.bytes), nulls)
    }

    /// The string of each row.
    pub fn decode(&self, nulls: Option<NullBuffer>) -> BinaryArray {
        let Some(codes) = self.codes.as_ref().map(Numbers::to_vec) else {
            return self.all_stored(nulls);
        };
        let stored = Vec::from_iter((0..self.offsets.len() - 1).map(|place| self.stored(place)));
        let offsets = OffsetBuffer::from_lengths(codes.iter().map(|&it| stored[it as usize].len()));
        let size = offsets[codes.len()] as usize;
        let mut bytes = vec![0; size + SHORT_BYTES];
        let padded = |string: &&[u8]| {
            let mut short = [0; SHORT_BYTES];
            short.get_mut(..string.len())?.copy_from_slice(string);
            Some(short)
        };
        let places = codes.iter().zip(offsets.iter()).map(|(&it, &at)| (it as usize, at as usize));
        match stored.iter().map(padded).collect::<Option<Vec<_>>>() {
            Some(short) => places.for_each(|(code, at)| {
                bytes[at..at + SHORT_BYTES].copy_from_slice(&short[code]);
            }),
            None => places.for_each(|(code, at)| {
                bytes[at..at + stored[code].len()].copy_from_slice(stored[code]);
            }),
        }
        bytes.truncate(size);
        BinaryArray::new(offsets, bytes.into(), nulls)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_survive_and_get_a_dictionary_if_they_repeat() {
        for (different, tag) in [(3, DICTIONARY), (20, DICTIONARY), (100, PLAIN)] {
            let owned: Vec<_> =
                (0..100).map(|n| vec![n as u8 % different; n % usize::from(different)]).collect();
            let (strings, mut bytes) =
                (Vec::from_iter(owned.iter().map(Vec::as_slice)), Vec::new());
            write(&strings, &mut bytes);
            let read = Strings::read(&mut Input(&bytes), 100).unwrap();
            assert!(read.decode(None).iter().flatten().eq(strings.iter().copied()));
            assert!((0..100).map(|place| read.get(place)).eq(strings));
            assert_eq!(bytes[0], tag);
        }
    }
}
