//! INSERT, UPDATE, DELETE and constraints.
