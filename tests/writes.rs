//! Statements that write, and the constraints that they meet.

mod chinook;
mod large;
mod races;

crate::scripts::scripts!("writes":
    checks defaults foreign_keys joined lifecycles returning unique upserts
);
