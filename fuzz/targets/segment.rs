#![no_main]

use freshet_fuzz::{mutate_packed, segment, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("segment", segment::seeds()), |input: &[u8]| segment::read(input));

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_packed(data, size, max_size, seed)
});
