//! Reading earlier versions.
