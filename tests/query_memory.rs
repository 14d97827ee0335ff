//! Queries and statements that are larger than `memory_limit`.
