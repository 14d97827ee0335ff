//! The checksums and the compressions of blocks.

use shake::Shake256;
use shake::digest::{ExtendableOutput, Update};
use smallvec::SmallVec;
use twox_hash::XxHash3_128;

use crate::{Checksum, Compression};

const ZSTD_LEVEL: i32 = 3;
/// Less than this is not worth compressing.
const MIN_COMPRESSED: usize = 128;
/// LZ4 cannot shrink anything by more, so a length past this is wrong and gets no memory.
const MAX_LZ4_RATIO: usize = 255;

impl Checksum {
    pub(super) fn number(self) -> u8 {
        match self {
            Self::Crc32c => 0,
            Self::Xxh3 => 1,
            Self::Shake256 => 2,
        }
    }

    pub(super) fn len(self) -> usize {
        if self == Self::Crc32c { 4 } else { 16 }
    }

    pub(super) fn of(self, seed: u64, bytes: &[u8]) -> SmallVec<[u8; 16]> {
        match self {
            Self::Crc32c => {
                let sum = crc32c::crc32c_append(crc32c::crc32c(&seed.to_le_bytes()), bytes);
                sum.to_le_bytes()[..].into()
            }
            Self::Xxh3 => XxHash3_128::oneshot_with_seed(seed, bytes).to_le_bytes().into(),
            Self::Shake256 => {
                let mut sum = [0; 16];
                Shake256::default()
                    .chain(seed.to_le_bytes())
                    .chain(bytes)
                    .finalize_xof_into(&mut sum);
                sum.into()
            }
        }
    }
}

impl Compression {
    pub(super) fn number(self) -> u8 {
        match self {
            Self::None => 0,
            Self::Lz4 => 1,
            Self::Zstd => 2,
        }
    }

    /// The compressed bytes, if they save enough to be worth decompressing.
    pub(super) fn compress(self, bytes: &[u8]) -> Option<Vec<u8>> {
        let compressed = match self {
            _ if bytes.len() < MIN_COMPRESSED => return None,
            Self::None => return None,
            Self::Lz4 => lz4_flex::block::compress(bytes),
            Self::Zstd => zstd::bulk::compress(bytes, ZSTD_LEVEL).ok()?,
        };
        Some(compressed).filter(|compressed| compressed.len() < bytes.len() / 16 * 15)
    }

    /// The `len` bytes that were compressed, unless these are something else.
    pub(super) fn decompress(self, bytes: &[u8], len: usize) -> Option<Vec<u8>> {
        let raw = match self {
            Self::Lz4 if len / MAX_LZ4_RATIO <= bytes.len() => {
                lz4_flex::block::decompress(bytes, len).ok()
            }
            // A block of zstd takes at least 4 bytes, and gives at most 128 KiB.
            Self::Zstd if len >> 15 <= bytes.len() => zstd::bulk::decompress(bytes, len).ok(),
            _ => None,
        };
        raw.filter(|raw| raw.len() == len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shake_256_of_the_seed_and_the_bytes_is_the_standard_one() {
        // SHAKE-256 of "abcdefghij", by Python's hashlib.
        let sum = Checksum::Shake256.of(u64::from_le_bytes(*b"abcdefgh"), b"ij");
        assert_eq!(
            u128::from_be_bytes(sum[..].try_into().unwrap()),
            0x4a97ee738a0259e1ceafb8b8fc4e1a0f
        );
    }
}
