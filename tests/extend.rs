//! What a program adds to a database from Rust.

mod events;
mod functions;
mod interceptors;
mod procedures;
mod tables;
mod triggers;
mod waiting;
