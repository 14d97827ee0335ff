//! Databases that were written in each released format.
