//! The ways in that need no SQL.

mod builders;
mod bulk;
mod fetch;
mod inventory;
mod key_values;
mod schemas;
mod triggers;
mod unchecked;

/// Names and texts that would mean something if they were read as SQL.
const HOSTILE: [&str; 14] = [
    "a\"b",
    "a\"\"b\"",
    "it's",
    "''",
    "x\"; DROP TABLE victim; --",
    "x'); DROP TABLE victim; --",
    "$1",
    ":x",
    "? /* */",
    "public.victim",
    "select",
    "Mixed Case",
    "back\\\"slash\\'\\",
    "line\nbreak \u{1f30a}",
];
