//! SQL's random functions in a database that has a seed.
//!
//! The generator is SplitMix64 (Steele, Lea and Flood, 2014). It is written out here, since a seed
//! must give the same values in every release.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::added::Function;
use freshet_storage::data::SqlType;

const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

fn draw(state: &AtomicU64) -> u64 {
    mix(state.fetch_add(STEP, Ordering::Relaxed).wrapping_add(STEP))
}

/// The first state for a database that is opened at `version`. Without that, each open would draw
/// the UUIDs again that the last has stored.
pub fn first_state(seed: u64, version: u64) -> Arc<AtomicU64> {
    Arc::new((seed ^ mix(version)).into())
}

/// What stands for a built-in function, if that is a random one.
pub(crate) fn function(name: &str, state: &Arc<AtomicU64>) -> Option<Function> {
    let state = state.clone();
    Some(match name {
        "random" => Function::scalar(name, &[], SqlType::Float, move || {
            Ok((draw(&state) >> 11) as f64 / (1_u64 << 53) as f64)
        }),
        "gen_random_uuid" => Function::scalar(name, &[], SqlType::Uuid, move || {
            let bits = u128::from(draw(&state)) << 64 | u128::from(draw(&state));
            Ok(uuid::Builder::from_random_bytes(bits.to_be_bytes()).into_uuid())
        }),
        _ => return None,
    })
}
