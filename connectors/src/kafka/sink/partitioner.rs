//! The partition of a key, as Java's producer chooses it. So topics that others write with the same
//! keys can be joined with ours.

pub fn partition_of(key: &[u8], partitions: i32) -> i32 {
    (murmur2(key) & i32::MAX) % partitions
}

fn murmur2(bytes: &[u8]) -> i32 {
    const SEED: u32 = 0x9747_b28c;
    const M: u32 = 0x5bd1_e995;
    let (words, tail) = bytes.as_chunks::<4>();
    let mut hash = SEED ^ bytes.len() as u32;
    for &word in words {
        let word = u32::from_le_bytes(word).wrapping_mul(M);
        hash = hash.wrapping_mul(M) ^ (word ^ word >> 24).wrapping_mul(M);
    }
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
        hash = (hash ^ word).wrapping_mul(M);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(M);
    (hash ^ hash >> 15) as i32
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_hashes_are_those_of_javas_client() {
        let keys = ["21", "abc", "foobar", "a-little-bit-long-string"];
        let hashes = keys.map(|key| super::murmur2(key.as_bytes()));
        assert_eq!(hashes, [-973_932_308, 479_470_107, -790_332_482, -985_981_536]);
    }
}
