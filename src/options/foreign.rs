//! Options that other databases take, and what to use here in their place.

use freshet_storage::{Error, error};

/// The error for a name that is none of `ours`. It never shows the value, which may be a secret.
pub(super) fn refuse(name: &str, ours: &[&str]) -> Error {
    let advice = match name {
        "sync_mode" => "Use sync".into(),
        "sync_interval_ms" => "Use sync_interval, as in sync=normal&sync_interval=200ms".into(),
        "commit_batch_size" => {
            "Use sync_interval: with sync=normal, the commits within it share a sync".into()
        }
        "wal_flush_trigger" | "wal_buffer_size" => {
            "Use sync: a commit is always written before it returns, and sync says when it is synced"
                .into()
        }
        "wal_max_size" => "Use wal_file_size".into(),
        "wal_compression" | "volume_compression" | "compression_threshold" => {
            "Use compression, which applies to the log and to segments".into()
        }
        "target_volume_rows" => "Use segment_rows".into(),
        "key" | "password" => {
            "A location is shown and logged, so it holds no secret. Use Options::key".into()
        }
        _ => format!("The options are {}", ours.join(", ")),
    };
    error!(InvalidArgument, "there is no option {name:?}. {advice}")
}
