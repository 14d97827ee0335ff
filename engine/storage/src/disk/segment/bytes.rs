//! Reading the fields of a block, where any of them may be wrong.

use crate::{Error, Result, error};

pub(super) fn malformed() -> Error {
    error!(Corrupt, "a block is malformed")
}

/// Refuses a block for which something does not hold.
pub(super) fn ensure(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(malformed()) }
}

/// The bytes of a block that have not been read yet.
pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(malformed)
    }

    pub fn u8(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// A count of 32 bits that is at most `most`.
    pub fn count(&mut self, most: usize) -> Result<usize> {
        let count = u32::from_le_bytes(self.array()?) as usize;
        ensure(count <= most).map(|()| count)
    }

    pub fn i64(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes"))
    }
}

pub(super) fn write_count(out: &mut Vec<u8>, count: usize) {
    out.extend(u32::try_from(count).expect("a block is far under 4 GiB").to_le_bytes());
}
