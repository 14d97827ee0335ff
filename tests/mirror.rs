//! A consumer's copy of some relations, which checks each change against what it holds.

use std::collections::BTreeMap;

use freshetdb::{ChangeSet, Operation, Subscription, Version};

#[derive(Clone, Default)]
pub struct Mirror {
    rows: BTreeMap<(String, String), usize>,
    failures: BTreeMap<String, String>,
    pub version: Version,
}

impl Mirror {
    pub fn apply(&mut self, set: &ChangeSet) {
        if set.begins_snapshot() {
            *self = Self::default();
        } else {
            assert!(set.version() > self.version, "{} came after {}", set.version(), self.version);
        }
        for change in set.changes() {
            let relation = change.relation().to_owned();
            if let Some(row) = change.before() {
                let copies = self.rows.entry((relation.clone(), format!("{row:?}"))).or_default();
                *copies = copies.checked_sub(1).unwrap_or_else(|| panic!("{change:?} has no row"));
            }
            if let Some(row) = change.after() {
                *self.rows.entry((relation.clone(), format!("{row:?}"))).or_default() += 1;
            }
            if let Some(error) = change.error() {
                self.failures.insert(relation, error.to_string());
            } else if change.operation() == Operation::Recovered {
                self.failures.remove(&relation).expect("only a view that failed recovers");
            }
        }
        self.version = set.position().map_or(self.version, |position| position.version());
    }

    /// Applies what has been committed, and returns the last of it.
    pub fn catch_up(&mut self, subscription: &mut Subscription) -> Option<ChangeSet> {
        subscription.catch_up().map(Result::unwrap).inspect(|set| self.apply(set)).last()
    }

    /// A relation's rows, as [`crate::lines`] gives them.
    pub fn lines(&self, relation: &str) -> Vec<String> {
        let rows = self.rows.iter().filter(|((of, _), _)| of == relation);
        rows.flat_map(|((_, row), &copies)| vec![row.clone(); copies]).collect()
    }

    pub fn fails(&self, view: &str) -> bool {
        self.failures.contains_key(view)
    }
}
