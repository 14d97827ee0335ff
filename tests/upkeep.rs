//! CHECKPOINT, VACUUM and compaction.
