//! What every engine in a benchmark shares: its input, its answers, and how it is measured.
//!
//! It depends on no engine, so the peers build without Freshet and Freshet without them. Each run is
//! a process that gets a [`Job`], makes the input from a seed, and prints a [`Measure`].

mod digest;
pub mod flights;
mod job;
pub mod keyed;
mod meter;
pub mod nexmark;
pub mod orders;
mod shape;

pub use digest::Digest;
pub use job::{Job, Work, serve};
pub use meter::{Measure, Meter};
pub use shape::{Key, prose};

/// A benchmark ends at its first error.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
