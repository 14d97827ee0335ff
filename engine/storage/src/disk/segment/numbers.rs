//! Whole numbers, in whichever encoding is the smallest for them.
//!
//! ```text
//! packed        17, 3, 9          each in a few bits
//! delta         100, 103, 104     100, then 3, 1 packed
//! runs          7, 7, 7, 2        7, 2 packed, then where each run ends: 3, 4
//! dictionary    900, 5, 900       900, 5 packed, then 0, 1, 0
//! ```
//!
//! The cache holds them encoded, and one number is read without decoding the rest. Only deltas
//! that vary are summed when they are read.

use hashbrown::HashMap;

use super::bytes::{Input, ensure, malformed, write_count};
use super::packed::{Packed, Scale, are_below};
use crate::Result;

const PACKED: u8 = 0;
const DELTA: u8 = 1;
const RUNS: u8 = 2;
const DICTIONARY: u8 = 3;

/// A dictionary is given up once more than one number in this many is new.
const DICTIONARY_RATIO: usize = 8;

pub(super) enum Numbers {
    Packed(Packed),
    Line { first: i64, slope: i64, len: usize },
    Summed(Box<[i64]>),
    Runs { values: Packed, ends: Box<[u32]> },
    Dictionary { values: Box<[i64]>, codes: Packed },
}

/// Writes numbers. Their count is for the caller to keep.
pub(super) fn write(numbers: &[i64], out: &mut Vec<u8>) {
    let (len, scale) = (numbers.len(), Scale::of(numbers));
    let deltas: Vec<_> = numbers.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
    let (delta_scale, runs) = (Scale::of(&deltas), 1 + deltas.iter().filter(|&&d| d != 0).count());
    // Packing is the quickest to read, so another encoding has to beat it by a tenth.
    let sizes = [
        (scale.bytes(len) * 9 / 10, PACKED),
        (8 + delta_scale.bytes(deltas.len()), DELTA),
        (4 + scale.bytes(runs) + Scale::up_to(len).bytes(runs), RUNS),
    ];
    let (size, tag) = sizes.into_iter().min().expect("there are three");
    let dictionary = (size > len / 2).then(|| dictionary(numbers)).flatten();
    if let Some((values, codes)) = dictionary
        && let code_scale = Scale::up_to(values.len() - 1)
        && 4 + scale.bytes(values.len()) + code_scale.bytes(len) < size
    {
        out.push(DICTIONARY);
        write_count(out, values.len());
        scale.write(&values, out);
        return code_scale.write(&codes, out);
    }
    out.push(tag);
    match tag {
        PACKED => scale.write(numbers, out),
        DELTA => {
            out.extend(numbers[0].to_le_bytes());
            delta_scale.write(&deltas, out);
        }
        _ => {
            let ends = (1..=len).filter(|&end| deltas.get(end - 1) != Some(&0));
            let (values, ends): (Vec<_>, Vec<_>) =
                ends.map(|end| (numbers[end - 1], end as i64)).unzip();
            write_count(out, runs);
            scale.write(&values, out);
            Scale::up_to(len).write(&ends, out);
        }
    }
}

fn dictionary(numbers: &[i64]) -> Option<(Vec<i64>, Vec<i64>)> {
    let (mut known, mut values, mut codes) = (HashMap::new(), Vec::new(), Vec::new());
    for &number in numbers {
        codes.push(*known.entry(number).or_insert_with(|| {
            values.push(number);
            values.len() as i64 - 1
        }));
        if values.len() > numbers.len() / DICTIONARY_RATIO {
            return None;
        }
    }
    (!values.is_empty()).then_some((values, codes))
}

impl Numbers {
    pub fn read(input: &mut Input, len: usize) -> Result<Self> {
        Ok(match input.u8()? {
            PACKED => Self::Packed(Packed::read(input, len)?),
            DELTA if len > 0 => {
                let (first, deltas) = (input.i64()?, Packed::read(input, len - 1)?);
                if let Some(slope) = deltas.constant() {
                    return Ok(Self::Line { first, slope, len });
                }
                let mut sum = first;
                let sums = deltas.to_vec().into_iter().map(|delta| {
                    sum = sum.wrapping_add(delta);
                    sum
                });
                Self::Summed([first].into_iter().chain(sums).collect())
            }
            RUNS => {
                let runs = input.count(len)?;
                let values = Packed::read(input, runs)?;
                let ends = Packed::read(input, runs)?.to_vec();
                let ends = Box::from_iter(ends.into_iter().map(|n| n as u32));
                ensure(ends.is_sorted() && ends.last() == Some(&(len as u32)))?;
                Self::Runs { values, ends }
            }
            DICTIONARY => {
                let count = input.count(len)?;
                let values = Packed::read(input, count)?.to_vec().into();
                let codes = Packed::read(input, len)?;
                ensure(are_below(&codes.to_vec(), count))?;
                Self::Dictionary { values, codes }
            }
            _ => return Err(malformed()),
        })
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Packed(codes) | Self::Dictionary { codes, .. } => codes.len(),
            Self::Line { len, .. } => *len,
            Self::Summed(numbers) => numbers.len(),
            Self::Runs { ends, .. } => ends[ends.len() - 1] as usize,
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.memory(),
            Self::Line { .. } => 0,
            Self::Summed(numbers) => size_of_val(&**numbers),
            Self::Runs { values, ends } => values.memory() + size_of_val(&**ends),
            Self::Dictionary { values, codes } => size_of_val(&**values) + codes.memory(),
        }
    }

    #[inline]
    pub fn get(&self, place: usize) -> i64 {
        match self {
            Self::Packed(packed) => packed.get(place),
            Self::Line { first, slope, .. } => first.wrapping_add(slope.wrapping_mul(place as i64)),
            Self::Summed(numbers) => numbers[place],
            Self::Runs { values, ends } => {
                values.get(ends.partition_point(|&end| end as usize <= place))
            }
            Self::Dictionary { values, codes } => values[codes.get(place) as usize],
        }
    }

    pub fn to_vec(&self) -> Vec<i64> {
        match self {
            Self::Packed(packed) => packed.to_vec(),
            Self::Line { len, .. } => (0..*len).map(|place| self.get(place)).collect(),
            Self::Summed(numbers) => numbers.to_vec(),
            Self::Runs { values, ends } => {
                let mut numbers = Vec::with_capacity(self.len());
                values
                    .to_vec()
                    .into_iter()
                    .zip(ends)
                    .for_each(|(value, &end)| numbers.resize(end as usize, value));
                numbers
            }
            Self::Dictionary { values, codes } => {
                codes.to_vec().into_iter().map(|code| values[code as usize]).collect()
            }
        }
    }
}

/// Writes two numbers for each of some items, with their count.
pub(in crate::disk) fn write_pairs(pairs: impl Iterator<Item = (u64, u64)>) -> Vec<u8> {
    let (firsts, seconds): (Vec<_>, Vec<_>) = pairs.map(|(a, b)| (a as i64, b as i64)).unzip();
    let mut out = Vec::new();
    write_count(&mut out, firsts.len());
    [firsts, seconds].iter().for_each(|numbers| write(numbers, &mut out));
    out
}

/// Reads up to `most` pairs that [`write_pairs`] wrote.
pub(in crate::disk) fn read_pairs(
    bytes: &[u8],
    most: usize,
) -> Result<impl Iterator<Item = (u64, u64)> + use<>> {
    let input = &mut Input(bytes);
    let count = input.count(most)?;
    let (firsts, seconds) = (Numbers::read(input, count)?, Numbers::read(input, count)?);
    Ok(firsts.to_vec().into_iter().zip(seconds.to_vec()).map(|(a, b)| (a as u64, b as u64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its tag and its size, once it has been read back.
    fn encode(numbers: &[i64]) -> (u8, usize) {
        let mut bytes = Vec::new();
        write(numbers, &mut bytes);
        let mut input = Input(&bytes);
        let read = Numbers::read(&mut input, numbers.len()).unwrap();
        assert!(input.0.is_empty());
        assert_eq!(read.to_vec(), numbers);
        assert!((0..read.len()).map(|place| read.get(place)).eq(numbers.iter().copied()));
        (bytes[0], bytes.len())
    }

    #[test]
    fn the_encoding_follows_the_data() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut chosen = |next: &mut dyn FnMut(i64, &mut fastrand::Rng) -> i64| {
            encode(&Vec::from_iter((0..1000).map(|n| next(n, &mut random))))
        };
        assert_eq!(chosen(&mut |_, _| 7), (PACKED, 18));
        assert_eq!(chosen(&mut |_, r| 3600 * r.i64(-8..8)), (PACKED, 518));
        assert_eq!(chosen(&mut |n, _| n * 1000), (DELTA, 26));
        assert_eq!(chosen(&mut |n, r| n * 1000 + r.i64(0..3)).0, DELTA);
        assert_eq!(chosen(&mut |n, _| (n / 250).pow(9)).0, RUNS);
        assert_eq!(chosen(&mut |_, r| [i64::MIN, 1, i64::MAX][r.usize(..3)]).0, DICTIONARY);
    }

    #[test]
    fn numbers_of_every_width_and_count_survive() {
        let mut random = fastrand::Rng::with_seed(2);
        for (shift, len) in (0..64).flat_map(|shift| [0, 1, 2, 9, 300].map(|len| (shift, len))) {
            let mut numbers: Vec<_> = (0..len).map(|_| random.i64(..) >> shift).collect();
            encode(&numbers);
            numbers.sort_unstable();
            encode(&numbers);
        }
    }
}
