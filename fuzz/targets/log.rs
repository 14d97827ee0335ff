#![no_main]

use freshet_fuzz::{log, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("log", log::seeds()), |input: &[u8]| log::read(input));
