//! ALTER TABLE in the store: old rows, old readers, views, consumers and restarts.
