//! The result cache, as the API shows it.
