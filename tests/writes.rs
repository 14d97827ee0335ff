//! Statements that write, and the constraints that they meet.

crate::scripts::scripts!("writes":
    checks defaults foreign_keys joined lifecycles returning unique upserts
);
