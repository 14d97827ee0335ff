//! What scans read and skip.
