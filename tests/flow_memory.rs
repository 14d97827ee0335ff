//! Views within `memory_limit`.
