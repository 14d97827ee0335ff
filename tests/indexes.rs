//! Indexes: what they find, when they are chosen, and their files.

mod lookups;
