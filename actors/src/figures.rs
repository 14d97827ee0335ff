//! What a database reports through `metrics`. `docs/metrics.md` describes each figure.

use freshet_storage::Diverted;
use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};

pub(crate) struct Figures {
    database: String,
    pub commits: Counter,
    pub conflicts: Counter,
    pub ticks: Counter,
    pub changed_rows: Counter,
    pub commit_seconds: Histogram,
    pub wal_bytes: Counter,
    pub wal_group_commits: Histogram,
    pub wal_sync_seconds: Histogram,
    pub checkpoint_seconds: Histogram,
    pub checkpoint_failures: Counter,
    pub flow_restarts: Counter,
    pub recovery_cut_bytes: Counter,
    pub backup_seconds: Histogram,
    pub snapshot_failures: Counter,
}

impl Figures {
    pub fn new(database: &str) -> Self {
        let label = [("database", database.to_owned())];
        Self {
            database: database.into(),
            commits: counter!("freshet_commits_total", &label),
            conflicts: counter!("freshet_commit_conflicts_total", &label),
            ticks: counter!("freshet_ticks_total", &label),
            changed_rows: counter!("freshet_commit_rows_total", &label),
            commit_seconds: histogram!("freshet_commit_seconds", &label),
            wal_bytes: counter!("freshet_wal_bytes_total", &label),
            wal_group_commits: histogram!("freshet_wal_group_commits", &label),
            wal_sync_seconds: histogram!("freshet_wal_sync_seconds", &label),
            checkpoint_seconds: histogram!("freshet_checkpoint_seconds", &label),
            checkpoint_failures: counter!("freshet_checkpoint_failures_total", &label),
            flow_restarts: counter!("freshet_flow_restarts_total", &label),
            recovery_cut_bytes: counter!("freshet_recovery_cut_bytes_total", &label),
            backup_seconds: histogram!("freshet_backup_seconds", &label),
            snapshot_failures: counter!("freshet_snapshot_failures_total", &label),
        }
    }

    pub fn count_diverted(&self, stream: &str, rows: Diverted) {
        let labels = [("database", self.database.clone()), ("stream", stream.to_owned())];
        counter!("freshet_stream_late_rows_total", &labels).increment(rows.late);
        counter!("freshet_stream_duplicates_total", &labels).increment(rows.duplicates);
    }

    pub fn flow_lag(&self, view: &str) -> Gauge {
        gauge!("freshet_flow_lag_commits", "database" => self.database.clone(), "view" => view.to_owned())
    }

    pub fn consumer_lag(&self, consumer: &str) -> Gauge {
        gauge!("freshet_consumer_lag_versions", "database" => self.database.clone(), "consumer" => consumer.to_owned())
    }
}
