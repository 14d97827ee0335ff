//! Fuzz targets for the readers of Freshet's files.
//!
//! Each puts its input in place of one file of a small database, gives it the checksums that it
//! should have, and then uses the database. Any error is right. A panic, a huge allocation or a
//! hang is a fault.

#[path = "../../tests/simulation/disk.rs"]
pub mod disk;
mod exercise;
pub mod log;
pub mod manifest;
#[path = "../../tests/simulation/media.rs"]
pub mod media;
mod sample;
pub mod segment;

use std::path::Path;

/// Puts inputs into a target's corpus, before libFuzzer reads it.
pub fn write_seeds(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// Mutates the first `size` bytes of `data` as libFuzzer does, or puts the greatest number of some
/// width in place of one byte. In MessagePack that changes a length too, which chance seldom does.
pub fn mutate_packed(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    let mut random = fastrand::Rng::with_seed(seed.into());
    let (tag, width) = [(0xcd, 2), (0xce, 4), (0xcf, 8)][random.usize(..3)];
    if size == 0 || size + width > max_size || random.u8(..4) > 0 {
        return libfuzzer_sys::fuzzer_mutate(data, size, max_size);
    }
    let place = random.usize(..size);
    data.copy_within(place + 1..size, place + 1 + width);
    data[place] = tag;
    data[place + 1..][..width].fill(0xff);
    size + width
}
