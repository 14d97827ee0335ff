#![no_main]

use freshet_fuzz::{manifest, mutate_packed, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("manifest", manifest::seeds()), |input: &[u8]| manifest::read(input));

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_packed(data, size, max_size, seed)
});
