//! Backups, restores and checks.
