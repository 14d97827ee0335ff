//! Strings of bytes: one after another, or if they repeat, each different one once and a code a row.

use hashbrown::HashMap;

use super::bytes::{Input, ensure, malformed, write_count};
use super::numbers::{self, Numbers};
use crate::Result;

const PLAIN: u8 = 0;
const DICTIONARY: u8 = 1;

/// No block that we write decodes to more, and Arrow's offsets could not reach much further.
const MAX_DECODED_BYTES: usize = 1 << 30;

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
        let mut decoded = 0;
        for code in codes.iter().flat_map(Numbers::to_vec) {
            decoded += *lengths.get(code as usize).ok_or_else(malformed)? as usize;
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
        let place = self.codes.as_ref().map_or(place, |codes| codes.get(place) as usize);
        &self.bytes[self.offsets[place] as usize..self.offsets[place + 1] as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_survive_and_get_a_dictionary_if_they_repeat() {
        for (different, tag) in [(3, DICTIONARY), (100, PLAIN)] {
            let owned: Vec<_> =
                (0..100).map(|n| vec![n as u8 % different; n % usize::from(different)]).collect();
            let (strings, mut bytes) =
                (Vec::from_iter(owned.iter().map(Vec::as_slice)), Vec::new());
            write(&strings, &mut bytes);
            let read = Strings::read(&mut Input(&bytes), 100).unwrap();
            assert!((0..100).map(|place| read.get(place)).eq(strings));
            assert_eq!(bytes[0], tag);
        }
    }
}
