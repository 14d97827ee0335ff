//! What a program adds to a database from Rust.

mod events;
mod interceptors;
mod procedures;
mod triggers;
