//! What a program adds to a database from Rust.

mod events;
mod function_views;
mod functions;
mod golden;
mod interceptors;
mod procedures;
mod tables;
mod triggers;
mod waiting;
