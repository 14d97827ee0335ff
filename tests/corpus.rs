//! SQLite's sqllogictest suite.
