//! Databases with a key.
