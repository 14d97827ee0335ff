//! The C interface. `include/freshet.h` is generated from this crate, with its comments.
//!
//! Handles cross as references and boxes in an `Option`, so NULL is checked like any `None`. The
//! top of the header states what callers promise, and each `SAFETY` note relies on that. Whatever
//! can panic runs inside [`boundary::catch`].

#![allow(unsafe_code)]
#![warn(clippy::undocumented_unsafe_blocks)]

mod boundary;
mod given;
#[cfg(test)]
mod tests;
mod wanted;

// The header takes its order from here, and rustfmt sorts each group.
mod database;
mod error;

mod cancel;
mod connection;
mod element;
mod params;
mod statement;
mod stream;

mod append;
mod subscribe;
mod subscription;

mod change_set;
