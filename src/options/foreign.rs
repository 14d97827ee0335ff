//! Options that other databases take, and what to use here in their place.

use freshet_storage::{Error, error};

/// The error for a name that is none of `ours`. It never shows the value, which may be a secret.
pub(super) fn refuse(name: &str, ours: &[&str]) -> Error {
    let advice =
        advice(name).map_or_else(|| format!("The options are {}", ours.join(", ")), From::from);
    error!(InvalidArgument, "there is no option {name:?}. {advice}")
}

pub(super) fn advice(name: &str) -> Option<&'static str> {
    Some(match name {
        "sync_mode" => "Use sync",
        "sync_interval_ms" => "Use sync_interval, as in sync=normal&sync_interval=200ms",
        "commit_batch_size" => {
            "Use sync_interval: with sync=normal, the commits within it share a sync"
        }
        "wal_flush_trigger" | "wal_buffer_size" => {
            "Use sync: a commit is always written before it returns, and sync says when it is synced"
        }
        "wal_max_size" => "Use wal_file_size",
        "wal_compression" | "volume_compression" | "compression_threshold" => {
            "Use compression, which applies to the log and to segments"
        }
        "target_volume_rows" => "Use segment_rows",
        "key" | "password" => {
            "Locations and SQL are shown and logged, so they hold no secret. Use Options::key"
        }
        _ => return None,
    })
}
