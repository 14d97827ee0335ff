//! Keys as plain strings of bytes, from which indexes make their entries and the bounds of ranges.

use smallvec::SmallVec;

use super::{Key, KeyReader};
use crate::data::SqlType;

type Bytes = SmallVec<[u8; 64]>;

impl Key {
    /// It with the bytes of `next` after its own. No value's bytes begin with another's, so
    /// inverting them reverses their order.
    pub(crate) fn followed_by(&self, next: &Self, is_inverted: bool) -> Self {
        let mask = if is_inverted { u8::MAX } else { 0 };
        let mut bytes = Bytes::from_slice(self.bytes(&mut [0; 16]));
        bytes.extend(next.bytes(&mut [0; 16]).iter().map(|byte| byte ^ mask));
        Self::from_bytes(&bytes)
    }

    /// It without the zeros at its end. Keys of the same types stay distinct, and in order.
    pub(crate) fn trimmed(self) -> Self {
        let mut scratch = [0; 16];
        let bytes = self.bytes(&mut scratch);
        let len = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        if len == bytes.len() { self } else { Self::from_bytes(&bytes[..len]) }
    }

    /// The least bytes that are above every key that begins with it, if any are.
    pub(crate) fn successor(&self) -> Option<Self> {
        let mut bytes = Bytes::from_slice(self.bytes(&mut [0; 16]));
        let last = bytes.iter().rposition(|&byte| byte != u8::MAX)?;
        bytes[last] += 1;
        Some(Self::from_bytes(&bytes[..=last]))
    }

    /// The key of each of its values, if columns of these types can hold them.
    pub(crate) fn split(&self, types: &[SqlType]) -> Option<Vec<Self>> {
        let mut scratch = [0; 16];
        let mut reader = KeyReader(self.bytes(&mut scratch));
        let part = |&sql_type: &SqlType| {
            let rest = reader.0;
            reader.value(sql_type)?;
            Some(Self::from_bytes(&rest[..rest.len() - reader.0.len()]))
        };
        types.iter().map(part).collect()
    }
}
