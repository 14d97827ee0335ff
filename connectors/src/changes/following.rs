//! What the server's SUBSCRIBE and `freshet tail` both do around a subscription.

use std::collections::HashSet;

use freshetdb::{ChangeSet, Operation, Position, Subscribe, Subscription, TableSchema};

/// Where a subscription is to begin.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Beginning {
    pub consumer: Option<String>,
    pub from: Option<Position>,
    pub snapshot: bool,
    pub compact: bool,
}

impl Beginning {
    pub fn start(&self, mut subscribe: Subscribe) -> freshetdb::Result<Subscription> {
        if let Some(name) = &self.consumer {
            subscribe = subscribe.consumer(name);
        }
        if let Some(position) = self.from {
            subscribe = subscribe.after(position);
        }
        if self.snapshot {
            subscribe = subscribe.with_snapshot();
        }
        if self.compact {
            subscribe = subscribe.with_compaction();
        }
        subscribe.start()
    }
}

/// The relations of a subscription that it has not seen dropped.
#[derive(Debug)]
#[doc(hidden)]
pub struct Followed(HashSet<u64>);

impl Followed {
    pub fn new(schemas: &[TableSchema]) -> Self {
        Self(schemas.iter().map(TableSchema::id).collect())
    }

    /// Takes note of a change set, and gives a warning for each drop or failure in it.
    pub fn note(&mut self, set: &ChangeSet) -> Vec<String> {
        let mut warnings = Vec::new();
        for changes in set.batches() {
            let relation = changes.relation();
            if changes.operation() == Operation::Drop {
                self.0.remove(&changes.schema().id());
                warnings.push(format!("\"{relation}\" was dropped"));
            } else if let Some(error) = changes.error() {
                warnings.push(format!("\"{relation}\" fails: {error}"));
            }
        }
        warnings
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
