//! `information_schema`, SHOW, DESCRIBE and PRAGMA.
