//! Isolation levels and savepoints.
